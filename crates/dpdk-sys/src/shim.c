/* The wrappers over DPDK that shim.h declares. */
#include "shim.h"

#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

#include <rte_hypervisor.h>
#include <rte_log.h>
#include <rte_mbuf_dyn.h>
#include <rte_mbuf_pool_ops.h>

int shim_errno(void)
{
	return rte_errno;
}

static void (*log_sink)(int, const char *, size_t);

static ssize_t log_write(void *cookie, const char *text, size_t len)
{
	(void)cookie;
	log_sink(rte_log_cur_msg_loglevel(), text, len);
	return (ssize_t)len;
}

void shim_log_to(void (*sink)(int, const char *, size_t))
{
	log_sink = sink;
	rte_openlog_stream(fopencookie(NULL, "w", (cookie_io_functions_t){.write = log_write}));
}

int shim_lcore_cpu(unsigned lcore)
{
	rte_cpuset_t cpus = rte_lcore_cpuset(lcore);

	for (int cpu = 0; cpu < CPU_SETSIZE; cpu++)
		if (CPU_ISSET(cpu, &cpus))
			return cpu;
	return -ENOENT;
}

int shim_origin_register(uint32_t *offset, uint64_t *flag)
{
	static const struct rte_mbuf_dynfield field = {
		.name = "concise_origin",
		.size = sizeof(struct shim_origin),
		.align = _Alignof(struct shim_origin),
	};
	static const struct rte_mbuf_dynflag mark = {.name = "concise_has_origin"};
	int at = rte_mbuf_dynfield_register(&field), bit = rte_mbuf_dynflag_register(&mark);

	if (at < 0 || bit < 0)
		return -rte_errno;
	*offset = (uint32_t)at;
	*flag = 1ULL << bit;
	return 0;
}

bool shim_is_hyperv(void)
{
	return rte_hypervisor_get() == RTE_HYPERVISOR_HYPERV;
}

static void unmap(struct rte_mempool_memhdr *chunk, void *address)
{
	munmap(address, chunk->len);
}

static int populate(struct rte_mempool *pool)
{
	size_t each = pool->header_size + pool->elt_size + pool->trailer_size;
	size_t len = RTE_ALIGN_CEIL((pool->size + 1) * each, RTE_PGSIZE_2M);
	void *memory = mmap(NULL, len, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	int added;

	if (memory == MAP_FAILED)
		return -errno;
	/* A kernel without transparent huge pages refuses, and the pool then uses small pages. */
	(void)madvise(memory, len, MADV_HUGEPAGE);
	added = rte_mempool_populate_iova(pool, memory, (uintptr_t)memory, len, unmap, memory);
	if (added <= 0)
		munmap(memory, len);
	return added == (int)pool->size ? 0 : -ENOMEM;
}

struct rte_mempool *shim_private_pool(const char *name, unsigned count, unsigned cache, uint16_t size)
{
	struct rte_pktmbuf_pool_private settings = {.mbuf_data_room_size = size};
	struct rte_mempool *pool = rte_mempool_create_empty(name, count, sizeof(struct rte_mbuf) + size,
		cache, sizeof(settings), SOCKET_ID_ANY, RTE_MEMPOOL_F_NO_IOVA_CONTIG);
	int error;

	if (!pool)
		return NULL;
	rte_pktmbuf_pool_init(pool, &settings);
	if ((error = rte_mempool_set_ops_byname(pool, rte_mbuf_best_mempool_ops(), NULL)) ||
	    (error = populate(pool))) {
		rte_mempool_free(pool);
		rte_errno = -error;
		return NULL;
	}
	rte_mempool_obj_iter(pool, rte_pktmbuf_init, NULL);
	return pool;
}

static uint64_t rss_types(const struct rte_eth_dev_info *device)
{
	return device->flow_type_rss_offloads &
	       (RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP | RTE_ETH_RSS_L2_PAYLOAD);
}

int shim_port_find(const char *name, const char *arguments, uint16_t *port)
{
	struct rte_dev_iterator ports;

	/* The bare name of a device that has representors is that of its own port. */
	if (!strstr(arguments, "representor=") && !rte_eth_dev_get_port_by_name(name, port))
		return 0;
	/* mlx4, mana and representors give their ports other names than their device's. */
	RTE_ETH_FOREACH_MATCHING_DEV(*port, strstr(arguments, "representor=") ? arguments : name, &ports) {
		rte_eth_iterator_cleanup(&ports);
		return 0;
	}
	return -ENODEV;
}

/* DPDK 23.11 renamed this flag. */
#ifndef RTE_ETH_DEV_BONDING_MEMBER
#define RTE_ETH_DEV_BONDING_MEMBER RTE_ETH_DEV_BONDED_SLAVE
#endif

bool shim_port_is_bonded(uint16_t port)
{
	struct rte_eth_dev_info info;

	return !rte_eth_dev_info_get(port, &info) && (*info.dev_flags & RTE_ETH_DEV_BONDING_MEMBER);
}

int shim_port_close(uint16_t port)
{
	struct rte_eth_dev_info info;
	int error;

	if (rte_eth_dev_info_get(port, &info))
		info.device = NULL;
	/* A device that is gone may fail to stop, and must be closed all the same. */
	(void)rte_eth_dev_stop(port);
	error = rte_eth_dev_close(port);
	if (info.device && rte_eth_find_next_of(0, info.device) == RTE_MAX_ETHPORTS)
		(void)rte_dev_remove(info.device);
	return error;
}

int shim_port_info(uint16_t port, struct shim_port_info *info)
{
	struct rte_eth_dev_info device;
	struct rte_ether_addr mac;
	int error;

	if ((error = rte_eth_dev_info_get(port, &device)) ||
	    (error = rte_eth_macaddr_get(port, &mac)) ||
	    (error = rte_eth_dev_get_mtu(port, &info->mtu)))
		return error;
	info->max_rx_queues = device.max_rx_queues;
	info->max_tx_queues = device.max_tx_queues;
	info->rss = rss_types(&device) != 0;
	memcpy(info->mac, mac.addr_bytes, sizeof(info->mac));
	return 0;
}

/* No offload is enabled. VLAN stripping and filtering would change or hide frames. Fast free
 * cannot handle chained mbufs, or the shared mbufs of a flood. */
int shim_port_configure(uint16_t port, const struct shim_port_config *config)
{
	struct rte_eth_conf conf = {.rxmode.mtu = config->mtu};
	struct rte_eth_dev_info device;
	int error;

	if ((error = rte_eth_dev_info_get(port, &device)))
		return error;
	if (config->vhost) {
		conf.intr_conf.rxq = 1;
		conf.rxmode.offloads = device.rx_offload_capa &
				       (RTE_ETH_RX_OFFLOAD_TCP_CKSUM | RTE_ETH_RX_OFFLOAD_UDP_CKSUM);
	}
	if (config->rss) {
		conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
		conf.rx_adv_conf.rss_conf.rss_hf = rss_types(&device);
	}
	if ((error = rte_eth_dev_configure(port, config->rx_queues, config->tx_queues, &conf)))
		return error;
	/* Some drivers pass the MTU to the device only in rte_eth_dev_set_mtu. */
	error = config->mtu ? rte_eth_dev_set_mtu(port, config->mtu) : 0;
	return error == -ENOTSUP ? 0 : error;
}

int shim_port_start(uint16_t port, const struct shim_port_config *config, struct rte_mempool *pool)
{
	uint16_t rx_ring = config->descriptors, tx_ring = config->descriptors;
	int socket = rte_eth_dev_socket_id(port);
	struct rte_eth_dev_info device;
	int error;

	if ((error = rte_eth_dev_info_get(port, &device)) ||
	    (error = rte_eth_dev_adjust_nb_rx_tx_desc(port, &rx_ring, &tx_ring)))
		return error;
	/* Otherwise one full queue fills the NIC's own buffer, and stalls the other queues. */
	if (config->rss)
		device.default_rxconf.rx_drop_en = 1;
	for (uint16_t queue = 0; !error && queue < config->rx_queues; queue++)
		error = rte_eth_rx_queue_setup(port, queue, rx_ring, socket, &device.default_rxconf, pool);
	for (uint16_t queue = 0; !error && queue < config->tx_queues; queue++)
		error = rte_eth_tx_queue_setup(port, queue, tx_ring, socket, NULL);
	return error ? error : rte_eth_dev_start(port);
}

int shim_port_promiscuous(uint16_t port)
{
	int error = rte_eth_promiscuous_enable(port);

	/* On some NICs promiscuous mode covers only unicast. Other NICs may refuse this call. */
	(void)rte_eth_allmulticast_enable(port);
	return error;
}

bool shim_port_link_up(uint16_t port)
{
	struct rte_eth_link link;
	int error = rte_eth_link_get_nowait(port, &link);

	return error == -ENOTSUP || (!error && link.link_status == RTE_ETH_LINK_UP);
}

uint64_t shim_port_missed(uint16_t port)
{
	struct rte_eth_stats stats;

	return rte_eth_stats_get(port, &stats) ? 0 : stats.imissed + stats.ierrors;
}

/* The vector paths of i40e, iavf and ice refill a fixed number of descriptors in one call, as few
 * as 32, however many frames the call returns. Larger calls would drain the ring under load. */
enum { RX_CALL = 32 };

uint16_t shim_receive(uint16_t port, uint16_t queue, struct rte_mbuf **frames, uint16_t room)
{
	uint16_t count = 0, received = RX_CALL, segments = 0;
	uint64_t flags = 0;

	while (received == RX_CALL && count + RX_CALL <= room) {
		received = rte_eth_rx_burst(port, queue, frames + count, RX_CALL);
		count += received;
	}
#pragma GCC unroll 4
	for (size_t i = 0; i < count; i++) {
		rte_prefetch0(rte_pktmbuf_mtod(frames[i], void *));
		segments |= frames[i]->nb_segs;
		flags |= frames[i]->ol_flags;
	}
	if (likely(segments <= 1 && !(flags & RTE_MBUF_F_RX_VLAN_STRIPPED)))
		return count;
	for (uint16_t i = 0; i < count; i++) {
		/* A frame that does not fit one mbuf stays chained, and is counted as too big. */
		(void)rte_pktmbuf_linearize(frames[i]);
		/* Some devices strip a VLAN tag although they were not asked to. */
		if (unlikely(frames[i]->ol_flags & RTE_MBUF_F_RX_VLAN_STRIPPED))
			(void)rte_vlan_insert(&frames[i]);
	}
	return count;
}

uint16_t shim_transmit(uint16_t port, uint16_t queue, struct rte_mbuf **frames, uint16_t count)
{
	return rte_eth_tx_burst(port, queue, frames, count);
}

int shim_allocate(struct rte_mempool *pool, struct rte_mbuf **frames, unsigned count)
{
	return rte_pktmbuf_alloc_bulk(pool, frames, count);
}

struct rte_mbuf *shim_allocate_like(const struct rte_mbuf *frame)
{
	struct rte_mbuf *twin = rte_pktmbuf_alloc(frame->pool);

	if (twin) {
		twin->ol_flags |= frame->ol_flags & ~(RTE_MBUF_F_INDIRECT | RTE_MBUF_F_EXTERNAL);
		twin->tx_offload = frame->tx_offload;
		rte_mbuf_dynfield_copy(twin, frame);
	}
	return twin;
}

uint32_t shim_copy(const struct rte_mbuf *frame, uint8_t *out, uint32_t len)
{
	uint32_t copied = 0;

	for (; frame && copied < len; frame = frame->next) {
		uint32_t part = RTE_MIN((uint32_t)frame->data_len, len - copied);

		memcpy(out + copied, rte_pktmbuf_mtod(frame, const void *), part);
		copied += part;
	}
	return copied;
}
