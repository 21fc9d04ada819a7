//! The system tests, which drive the `concise` binary as its users do.
#![cfg_attr(not(feature = "dpdk"), allow(dead_code, unused_imports, unused_macros))]

#[macro_use]
mod support;

#[cfg(feature = "dpdk")]
mod balancer;
#[cfg(feature = "dpdk")]
mod balancer_fleet;
#[cfg(feature = "dpdk")]
mod captures;
#[cfg(feature = "dpdk")]
mod churn;
#[cfg(feature = "dpdk")]
mod cluster;
#[cfg(feature = "dpdk")]
mod cluster_faults;
#[cfg(feature = "dpdk")]
mod cluster_state;
#[cfg(feature = "dpdk")]
mod controller;
mod doubts;
mod embedded;
#[cfg(feature = "dpdk")]
mod explain;
#[cfg(feature = "dpdk")]
mod faults;
#[cfg(feature = "dpdk")]
mod fleet;
#[cfg(feature = "dpdk")]
mod history;
#[cfg(feature = "dpdk")]
mod hosts;
mod import;
#[cfg(feature = "dpdk")]
mod layouts;
#[cfg(feature = "dpdk")]
mod learning;
#[cfg(feature = "dpdk")]
mod limits;
#[cfg(feature = "dpdk")]
mod links;
#[cfg(feature = "dpdk")]
mod monitoring;
#[cfg(feature = "dpdk")]
mod moves;
#[cfg(feature = "dpdk")]
mod names;
#[cfg(feature = "dpdk")]
mod observing;
mod offline;
#[cfg(feature = "dpdk")]
mod offloads;
#[cfg(feature = "dpdk")]
mod openflow;
#[cfg(feature = "dpdk")]
mod operating;
#[cfg(feature = "dpdk")]
mod outputs;
#[cfg(feature = "dpdk")]
mod ownership;
#[cfg(feature = "dpdk")]
mod patience;
#[cfg(feature = "dpdk")]
mod peers;
#[cfg(feature = "dpdk")]
mod pools;
#[cfg(feature = "dpdk")]
mod port_memory;
#[cfg(feature = "dpdk")]
mod ports;
#[cfg(feature = "dpdk")]
mod protocol;
#[cfg(feature = "dpdk")]
mod recipes;
#[cfg(feature = "dpdk")]
mod released;
#[cfg(feature = "dpdk")]
mod released_jobs;
#[cfg(feature = "dpdk")]
mod restarts;
#[cfg(feature = "dpdk")]
mod router;
#[cfg(feature = "dpdk")]
mod routes;
#[cfg(feature = "dpdk")]
mod rules;
#[cfg(feature = "dpdk")]
mod sdn;
#[cfg(feature = "dpdk")]
mod slips;
#[cfg(feature = "dpdk")]
mod soak;
#[cfg(feature = "dpdk")]
mod soak_features;
#[cfg(feature = "dpdk")]
mod soak_jobs;
#[cfg(feature = "dpdk")]
mod timeouts;
#[cfg(feature = "dpdk")]
mod tls;
#[cfg(feature = "dpdk")]
mod tunnels;
#[cfg(feature = "dpdk")]
mod vlans;
#[cfg(feature = "dpdk")]
mod xdp;
