//! Records the version of DPDK for `concise --version`.

fn main() {
    let dpdk = std::env::var("DEP_DPDK_VERSION").map(|version| format!("DPDK {version}"));
    println!("cargo::rustc-env=CONCISE_DPDK={}", dpdk.as_deref().unwrap_or("no DPDK"));
    println!("cargo::rerun-if-changed=build.rs");
}
