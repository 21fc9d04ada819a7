//! Finds DPDK, compiles the shim and generates the bindings.

use std::env;
use std::path::PathBuf;
use std::process::{Command, exit};

const FUNCTIONS: &[&str] = &[
    "shim_.*",
    "peer_.*",
    "rte_efd_free",
    "rte_hash_(add_key_data|free)",
    "rte_eal_(init|cleanup|has_hugepages)",
    "rte_dev_probe",
    "rte_eth_dev_rx_intr_ctl_q_get_fd",
    "rte_get_next_lcore",
    "rte_mempool_(in_use_count|free)",
    "rte_pktmbuf_(pool_create|free_bulk)",
    "rte_strerror",
    "rte_thread_(un)?register",
];

fn main() {
    println!("cargo::rerun-if-changed=src");

    let mut config = pkg_config::Config::new();
    let dpdk = config.atleast_version("22.11").cargo_metadata(false).probe("libdpdk");
    let dpdk = dpdk.unwrap_or_else(|error| {
        eprintln!("{error}\nConcise needs DPDK 22.11 or later. On Debian or Ubuntu:");
        eprintln!("    sudo apt install libdpdk-dev libclang-dev pkg-config");
        eprintln!("--no-default-features builds the controller and offline tools without DPDK.");
        exit(1)
    });
    println!("cargo::metadata=version={}", dpdk.version);

    // The pkg-config crate drops `-include rte_config.h` and `-march`, which the headers need.
    let program = env::var_os("PKG_CONFIG").unwrap_or("pkg-config".into());
    let output =
        Command::new(program).args(["--cflags", "libdpdk"]).output().expect("pkg-config ran");
    let flags = String::from_utf8(output.stdout).expect("flags are text");
    let flags = flags.replace("-include ", "-include");
    let flags = flags.split_whitespace().chain(["-D_GNU_SOURCE", "-DALLOW_EXPERIMENTAL_API"]);

    cc::Build::new()
        .files(["src/shim.c", "src/peers.c", "src/vhost.c", "src/events.c"])
        .flags(flags.clone())
        .opt_level(3)
        .compile("shim");
    for path in &dpdk.link_paths {
        println!("cargo::rustc-link-search={}", path.display());
    }
    for library in &dpdk.libs {
        println!("cargo::rustc-link-lib={library}");
    }

    bindgen::builder()
        .headers(["src/shim.h", "src/peers.h", "src/vhost.h", "src/events.h"])
        .clang_args(flags)
        .allowlist_function(FUNCTIONS.join("|"))
        .allowlist_item("SHIM_.*|shim_origin|RTE_EAL_PMD_PATH|RTE_MAX_ETHPORTS")
        .generate_cstr(true)
        .opaque_type("rte_mbuf|rte_mempool")
        .prepend_enum_name(false)
        .derive_default(true)
        .generate_comments(false)
        .generate()
        .expect("DPDK's headers parse")
        .write_to_file(PathBuf::from(env::var_os("OUT_DIR").expect("set by cargo")).join("dpdk.rs"))
        .expect("OUT_DIR is writable");
}
