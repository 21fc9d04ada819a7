#include "vhost.h"

#include <dlfcn.h>
#include <pthread.h>
#include <stdatomic.h>

#include <linux/virtio_net.h>

static const uint64_t TSO_FEATURES = 1ULL << VIRTIO_NET_F_GUEST_CSUM |
				     1ULL << VIRTIO_NET_F_GUEST_TSO4 | 1ULL << VIRTIO_NET_F_GUEST_TSO6;

static struct guest {
	/* The vhost library frees a guest's device after it has reported the link as down. That
	 * report waits for this lock, so the device lives while another thread holds the lock. */
	pthread_mutex_t lock;
	atomic_bool takes_tso;
	atomic_uint queue_pairs;
	uint16_t (*rings_of)(int device);
	int (*device_of)(uint16_t port);
	int (*features_of)(int device, uint64_t *features);
} guests[RTE_MAX_ETHPORTS];

static int link_changed(uint16_t port, enum rte_eth_event_type event __rte_unused,
			void *argument __rte_unused, void *result __rte_unused)
{
	struct guest *guest = &guests[port];
	uint64_t features = 0;
	int device;

	pthread_mutex_lock(&guest->lock);
	device = guest->device_of(port);
	if (device >= 0)
		(void)guest->features_of(device, &features);
	guest->takes_tso = (features & TSO_FEATURES) == TSO_FEATURES;
	guest->queue_pairs = device >= 0 ? guest->rings_of(device) / 2 : 0;
	pthread_mutex_unlock(&guest->lock);
	return 0;
}

int shim_vhost_watch(uint16_t port)
{
	struct guest *guest = &guests[port];
	struct rte_eth_dev_info info;
	Dl_info driver;
	void *library;
	int error = rte_eth_dev_info_get(port, &info);

	if (error)
		return error;
	/* The EAL loads the driver as a plugin, so its functions cannot be linked to. */
	if (!guest->device_of) {
		if (!dladdr(rte_dev_driver(info.device), &driver) ||
		    !(library = dlopen(driver.dli_fname, RTLD_NOW | RTLD_NOLOAD)))
			return -ENOTSUP;
		guest->features_of = dlsym(library, "rte_vhost_get_negotiated_features");
		guest->rings_of = dlsym(library, "rte_vhost_get_vring_num");
		if (!guest->features_of || !guest->rings_of ||
		    !(guest->device_of = dlsym(library, "rte_eth_vhost_get_vid_from_port_id")))
			return -ENOTSUP;
		pthread_mutex_init(&guest->lock, NULL);
	}
	guest->takes_tso = false;
	guest->queue_pairs = 0;
	/* A callback that is already registered is not registered twice. */
	error = rte_eth_dev_callback_register(port, RTE_ETH_EVENT_INTR_LSC, link_changed, NULL);
	if (!error && shim_port_link_up(port))
		link_changed(port, RTE_ETH_EVENT_INTR_LSC, NULL, NULL);
	return error;
}

bool shim_vhost_takes_tso(uint16_t port)
{
	return guests[port].takes_tso;
}

unsigned shim_vhost_queue_pairs(uint16_t port)
{
	return guests[port].queue_pairs;
}

void shim_vhost_notify(uint16_t port, uint16_t queue, bool on)
{
	/* The lock is held only while a guest comes or goes, and the caller soon asks again. */
	if (pthread_mutex_trylock(&guests[port].lock))
		return;
	(void)(on ? rte_eth_dev_rx_intr_enable(port, queue) : rte_eth_dev_rx_intr_disable(port, queue));
	pthread_mutex_unlock(&guests[port].lock);
}

/* Where the first mbuf of a frame holds the TCP header, the library rewrites the checksum field as
 * Intel's NICs want it, without the length. A guest needs the length there, and the buffer may be
 * shared with other ports. So the offloads go on an empty mbuf in front of the frame. */
bool shim_vhost_send_large(uint16_t port, uint16_t queue, struct rte_mbuf *frame,
			   struct rte_mempool *pool)
{
	struct rte_mbuf *head = rte_pktmbuf_alloc(pool);
	bool is_ipv4 = *rte_pktmbuf_mtod_offset(frame, uint8_t *, frame->l2_len) >> 4 == 4;

	if (!head)
		return false;
	head->ol_flags = RTE_MBUF_F_TX_TCP_SEG | (is_ipv4 ? RTE_MBUF_F_TX_IPV4 : RTE_MBUF_F_TX_IPV6);
	head->tx_offload = frame->tx_offload;
	head->pkt_len = frame->pkt_len;
	head->next = frame;
	head->nb_segs = 2;
	if (rte_eth_tx_burst(port, queue, &head, 1))
		return true;
	head->next = NULL;
	head->nb_segs = 1;
	rte_pktmbuf_free(head);
	return false;
}
