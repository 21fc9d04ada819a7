//! The expressions of `concise capture --filter`, which libpcap compiles and runs.

use anyhow::Result;

#[cfg(feature = "dpdk")]
pub fn compile(expression: &str) -> Result<impl Fn(&[u8], u32) -> bool + use<>> {
    let program = pcap::Capture::dead(pcap::Linktype::ETHERNET)?.compile(expression, true);
    let program =
        program.map_err(|error| super::flags::UsageError(format!("--filter: {error}")))?;
    // An expression may ask for the length of a frame of which only the start was kept.
    Ok(move |kept: &[u8], len: u32| {
        let mut whole = kept.to_vec();
        whole.resize(kept.len().max(len.min(1 << 18) as usize), 0);
        program.filter(&whole)
    })
}

#[cfg(not(feature = "dpdk"))]
pub fn compile(_: &str) -> Result<fn(&[u8], u32) -> bool> {
    anyhow::bail!("--filter needs a build with DPDK")
}
