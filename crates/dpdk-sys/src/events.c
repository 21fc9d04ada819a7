#include "events.h"

#include <stdatomic.h>
#include <string.h>

#include <rte_string_fns.h>
#include <rte_timer.h>

/* DPDK's interrupt thread writes these. It must not close a port itself, so it only takes note. */
static struct {
	_Atomic enum shim_event last;
	char device[RTE_DEV_NAME_MAX_LEN];
} ports[RTE_MAX_ETHPORTS];

static int port_event(uint16_t port, enum rte_eth_event_type event, void *argument __rte_unused,
		      void *result __rte_unused)
{
	ports[port].last = event == RTE_ETH_EVENT_INTR_RESET ? SHIM_EVENT_RESET : SHIM_EVENT_REMOVED;
	return 0;
}

static void device_event(const char *name, enum rte_dev_event_type event, void *argument __rte_unused)
{
	for (int port = 0; event == RTE_DEV_EVENT_REMOVE && port < RTE_MAX_ETHPORTS; port++)
		if (!strncmp(ports[port].device, name, sizeof(ports[port].device)))
			ports[port].last = SHIM_EVENT_REMOVED;
}

int shim_events_watch(uint16_t port)
{
	struct rte_eth_dev_info info;
	int error = rte_eth_dev_info_get(port, &info);

	if (error)
		return error;
	(void)rte_strscpy(ports[port].device, rte_dev_name(info.device), sizeof(ports[port].device));
	ports[port].last = SHIM_EVENT_NONE;
	/* A callback that is already registered is not registered twice. */
	error = rte_eth_dev_callback_register(port, RTE_ETH_EVENT_INTR_RESET, port_event, NULL);
	return error ? error : rte_eth_dev_callback_register(port, RTE_ETH_EVENT_INTR_RMV, port_event, NULL);
}

int shim_events_watch_pci(void)
{
	static bool is_watching;
	int error;

	if (is_watching)
		return 0;
	is_watching = true;
	/* Under uio, the registers of a removed device raise SIGBUS until DPDK maps others in their place. */
	if ((error = rte_dev_hotplug_handle_enable()) || (error = rte_dev_event_monitor_start()))
		return error;
	return rte_dev_event_callback_register(NULL, device_event, NULL);
}

enum shim_event shim_events_last(uint16_t port)
{
	return ports[port].last;
}

void shim_events_run_timers(void)
{
	/* This does nothing until a driver has set the timers up. */
	(void)rte_timer_manage();
}
