/* DPDK's own tables, tuned for MAC addresses, which the benchmark compares with Othello.
 * Each `macs` argument points to `count` addresses of 6 bytes, with no padding between them. */
#pragma once

#include <stdbool.h>

#include <rte_efd.h>
#include <rte_hash.h>

/* Returns the bytes in use on the EAL's heap for the calling thread's NUMA node. */
size_t peer_heap_bytes(void);

struct rte_hash *peer_hash_create(uint32_t names);
void peer_hash_look_up(const struct rte_hash *table, const uint8_t *macs, uint32_t count, void **values);

struct rte_efd_table *peer_efd_create(uint32_t names);
bool peer_efd_add(struct rte_efd_table *table, const uint8_t *mac, uint8_t value);
void peer_efd_look_up(const struct rte_efd_table *table, const uint8_t *macs, uint32_t count, uint8_t *values);
