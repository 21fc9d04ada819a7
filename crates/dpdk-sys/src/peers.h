/* DPDK's own tables, set up as well as they can be for MACs, for the benchmark to race against.
 * `macs` lie end to end. */
#pragma once

#include <stdbool.h>

#include <rte_efd.h>
#include <rte_hash.h>

/* The bytes in use on the EAL's heap of this NUMA node. */
size_t peer_heap_bytes(void);

struct rte_hash *peer_hash_create(uint32_t names);
void peer_hash_look_up(const struct rte_hash *table, const uint8_t *macs, uint32_t count, void **values);

struct rte_efd_table *peer_efd_create(uint32_t names);
bool peer_efd_add(struct rte_efd_table *table, const uint8_t *mac, uint8_t value);
void peer_efd_look_up(const struct rte_efd_table *table, const uint8_t *macs, uint32_t count, uint8_t *values);
