/* The rte_hash and rte_efd tables that peers.h declares. */
#include "peers.h"

#include <string.h>

#include <rte_hash_crc.h>
#include <rte_lcore.h>
#include <rte_malloc.h>

enum { MAC = 6 };

size_t peer_heap_bytes(void)
{
	struct rte_malloc_socket_stats stats;

	return rte_malloc_get_socket_stats((int)rte_socket_id(), &stats) ? 0 : stats.heap_allocsz_bytes;
}

/* This hash and this comparison are compiled for 6-byte keys, so they beat DPDK's defaults. */
static uint32_t hash_mac(const void *mac, uint32_t len __rte_unused, uint32_t seed)
{
	return rte_hash_crc(mac, MAC, seed);
}

static int macs_differ(const void *first, const void *second, size_t len __rte_unused)
{
	return memcmp(first, second, MAC) != 0;
}

struct rte_hash *peer_hash_create(uint32_t names)
{
	/* A cuckoo table cannot fill every bucket, so it gets one sixteenth more entries. */
	struct rte_hash *table = rte_hash_create(&(struct rte_hash_parameters){
		.name = "peer",
		.entries = names + names / 16,
		.key_len = MAC,
		.hash_func = hash_mac,
		.socket_id = (int)rte_socket_id(),
	});

	if (table)
		rte_hash_set_cmp_func(table, macs_differ);
	return table;
}

static void point_to(const void **keys, const uint8_t *macs, uint32_t count)
{
	for (size_t i = 0; i < count; i++)
		keys[i] = macs + i * MAC;
}

void peer_hash_look_up(const struct rte_hash *table, const uint8_t *macs, uint32_t count, void **values)
{
	const void *keys[RTE_HASH_LOOKUP_BULK_MAX] = {0};
	uint64_t hits;

	point_to(keys, macs, count);
	rte_hash_lookup_bulk_data(table, keys, count, &hits, values);
}

struct rte_efd_table *peer_efd_create(uint32_t names)
{
	return rte_efd_create("other peer", names + names / 8, MAC, 1ull << rte_socket_id(), rte_socket_id());
}

bool peer_efd_add(struct rte_efd_table *table, const uint8_t *mac, uint8_t value)
{
	return rte_efd_update(table, rte_socket_id(), mac, value) != RTE_EFD_UPDATE_FAILED;
}

void peer_efd_look_up(const struct rte_efd_table *table, const uint8_t *macs, uint32_t count, uint8_t *values)
{
	const void *keys[RTE_EFD_BURST_MAX] = {0};

	point_to(keys, macs, count);
	rte_efd_lookup_bulk(table, rte_socket_id(), (int)count, keys, values);
}
