//! Makes and reads frames and pcap files, without using Concise's own code.

pub type Frame = Vec<u8>;

/// Makes a frame of `len` bytes to `dst`. `serial` distinguishes it from other frames.
pub fn frame(dst: u64, serial: u32, len: usize) -> Frame {
    let mut frame =
        [&dst.to_be_bytes()[2..], &[2, 0, 0, 0, 9, 9, 0x88, 0xb5], &serial.to_be_bytes()].concat();
    frame.resize(len, 0xa5);
    frame
}

pub fn pcap(frames: &[Frame]) -> Vec<u8> {
    let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 262_144, 1u32].map(u32::to_le_bytes).concat();
    for frame in frames {
        file.extend([0, 0, frame.len() as u32, frame.len() as u32].map(u32::to_le_bytes).concat());
        file.extend(frame);
    }
    file
}

/// Returns the complete frames of a little-endian pcap file.
pub fn frames(pcap: &[u8]) -> Vec<Frame> {
    let (mut frames, mut rest) = (Vec::new(), pcap.get(24..).unwrap_or_default());
    while let Some(header) = rest.split_off(..16) {
        let len = u32::from_le_bytes(header[8..12].try_into().unwrap());
        let Some(frame) = rest.split_off(..len as usize) else { break };
        frames.push(frame.into());
    }
    frames
}
