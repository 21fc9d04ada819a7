/* The events after which a port must be closed and opened again. */
#pragma once

#include "shim.h"

enum shim_event { SHIM_EVENT_NONE, SHIM_EVENT_RESET, SHIM_EVENT_REMOVED };

/* Starts to record the events of a port that has just been probed. */
int shim_events_watch(uint16_t port);

/* Lets the process survive the removal of a PCI device, and records that removal. */
int shim_events_watch_pci(void);

enum shim_event shim_events_last(uint16_t port);

/* Runs the timers that drivers have set from this thread, such as ENA's watchdog. */
void shim_events_run_timers(void);
