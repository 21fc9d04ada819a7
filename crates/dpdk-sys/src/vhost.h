/* What a vhost port needs beyond the Ethernet API: its guest's offloads, large frames, and
 * notifications. Every function takes a port of DPDK's vhost driver. */
#pragma once

#include "shim.h"

/* Starts to follow the guests that connect. Call it before the port is configured, and again after
 * the port has started. Returns 0 or a negative errno. */
int shim_vhost_watch(uint16_t port);

/* Whether the guest accepts large TCP frames, over both IPv4 and IPv6. */
bool shim_vhost_takes_tso(uint16_t port);

/* Asks the guest to signal the queue's descriptor when it sends a frame, or to stop that. */
void shim_vhost_notify(uint16_t port, uint16_t queue, bool on);

/* Sends one frame that is marked SHIM_LARGE_FRAME, and takes it over if it returns true. */
bool shim_vhost_send_large(uint16_t port, uint16_t queue, struct rte_mbuf *frame,
			   struct rte_mempool *pool);

/* Returns how many pairs of queues the guest has, or 0 if no guest is connected. */
unsigned shim_vhost_queue_pairs(uint16_t port);
