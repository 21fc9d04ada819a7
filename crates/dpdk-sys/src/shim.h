/* Wrappers for what Rust cannot use from DPDK directly: inline functions, and structures whose
 * fields move between releases. A function that returns an int returns 0 or a negative errno,
 * unless its comment says otherwise. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_lcore.h>
#include <rte_mbuf.h>

enum {
	SHIM_MBUF_BUF_ADDR = offsetof(struct rte_mbuf, buf_addr),
	SHIM_MBUF_BUF_LEN = offsetof(struct rte_mbuf, buf_len),
	SHIM_MBUF_DATA_OFF = offsetof(struct rte_mbuf, data_off),
	SHIM_MBUF_DATA_LEN = offsetof(struct rte_mbuf, data_len),
	SHIM_MBUF_OL_FLAGS = offsetof(struct rte_mbuf, ol_flags),
	SHIM_MBUF_TX_OFFLOAD = offsetof(struct rte_mbuf, tx_offload),
	SHIM_L3_LEN_SHIFT = RTE_MBUF_L3_LEN_OFS,
	SHIM_L4_LEN_SHIFT = RTE_MBUF_L4_LEN_OFS,
	SHIM_SEGMENT_SHIFT = RTE_MBUF_TSO_SEGSZ_OFS,
	SHIM_MBUF_PKT_LEN = offsetof(struct rte_mbuf, pkt_len),
	SHIM_MBUF_REFCNT = offsetof(struct rte_mbuf, refcnt),
	SHIM_MBUF_USER_TAG = offsetof(struct rte_mbuf, hash.usr),
	SHIM_HEADROOM = RTE_PKTMBUF_HEADROOM,
	SHIM_MAX_LCORE = RTE_MAX_LCORE,
};

/* The mark of a large TCP frame that is kept whole. No driver sets both of these flags. */
static const uint64_t SHIM_LARGE_FRAME = RTE_MBUF_F_RX_LRO | RTE_MBUF_F_TX_TCP_SEG;
static const uint64_t SHIM_RX_COALESCED = RTE_MBUF_F_RX_LRO;
static const uint64_t SHIM_RX_CHECKSUM_MASK = RTE_MBUF_F_RX_L4_CKSUM_MASK;
static const uint64_t SHIM_RX_CHECKSUM_UNFINISHED = RTE_MBUF_F_RX_L4_CKSUM_NONE;

struct shim_port_info {
	uint16_t max_rx_queues;
	uint16_t max_tx_queues;
	uint16_t mtu;
	bool rss;
	uint8_t mac[6];
};

struct shim_port_config {
	uint16_t rx_queues;
	uint16_t tx_queues;
	uint16_t descriptors;
	uint16_t mtu; /* 0 selects DPDK's default of 1500 */
	bool rss;
	bool vhost; /* asks for unfinished checksums and for receive interrupts */
};

/* What a capture file says of a frame, besides its bytes. */
struct shim_origin {
	uint64_t nanoseconds;
	uint32_t wire_len;
};

/* Reserves room for a `struct shim_origin` in every mbuf, and a flag that says that it is set. */
int shim_origin_register(uint32_t *offset, uint64_t *flag);

/* Whether DPDK would take over the interfaces of Hyper-V and Azure by itself. */
bool shim_is_hyperv(void);

/* Returns the calling thread's rte_errno. */
int shim_errno(void);

/* Sends DPDK's log to `sink`, one message at a time, with its RTE_LOG_ level. */
void shim_log_to(void (*sink)(int level, const char *text, size_t len));

/* Returns the first CPU that `lcore` may run on, or -ENOENT if there is none. */
int shim_lcore_cpu(unsigned lcore);

/* Creates a pool of mbufs in transparent huge pages. No device or other process can reach it. */
struct rte_mempool *shim_private_pool(const char *name, unsigned count, unsigned cache, uint16_t size);

/* Finds the port of a device that is probed, by the device's name or else by its arguments. */
int shim_port_find(const char *name, const char *arguments, uint16_t *port);

/* Whether the port is a member of a bond. */
bool shim_port_is_bonded(uint16_t port);

/* Stops and closes a port, and removes its device if that has no other port. */
int shim_port_close(uint16_t port);

int shim_port_info(uint16_t port, struct shim_port_info *info);
int shim_port_configure(uint16_t port, const struct shim_port_config *config);
int shim_port_start(uint16_t port, const struct shim_port_config *config, struct rte_mempool *pool);
int shim_port_promiscuous(uint16_t port);
bool shim_port_link_up(uint16_t port);

/* Returns how many frames the device lost before they were received. */
uint64_t shim_port_missed(uint16_t port);

/* Receives a burst. A chained frame is merged into its first mbuf if it fits there. */
uint16_t shim_receive(uint16_t port, uint16_t queue, struct rte_mbuf **frames, uint16_t room);
uint16_t shim_transmit(uint16_t port, uint16_t queue, struct rte_mbuf **frames, uint16_t count);
int shim_allocate(struct rte_mempool *pool, struct rte_mbuf **frames, unsigned count);

/* Takes an empty mbuf from the pool of `frame`, and gives it the offloads and dynamic fields of
 * `frame`. Returns NULL if the pool is empty. */
struct rte_mbuf *shim_allocate_like(const struct rte_mbuf *frame);

/* Copies up to `len` bytes of a frame, which may span a chain of mbufs, and returns how many. */
uint32_t shim_copy(const struct rte_mbuf *frame, uint8_t *out, uint32_t len);
