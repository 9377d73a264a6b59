//! Splits a stream of either side's bytes into frames.

#[derive(Default)]
pub struct FrameReader {
    bytes: Vec<u8>,
    start: usize,
    /// The position in the stream at which the last whole frame ended.
    pub position: usize,
}

impl FrameReader {
    pub fn feed(&mut self, bytes: &[u8]) {
        self.bytes.drain(..std::mem::take(&mut self.start));
        self.bytes.extend_from_slice(bytes);
    }

    /// The next frame's opcode, and its payload without the mask.
    pub fn next(&mut self) -> Option<(u8, Vec<u8>)> {
        let all = &self.bytes[self.start..];
        let (&[first, second], rest) = all.split_first_chunk()?;
        let (len, rest) = match second & 0x7f {
            126 => (u16::from_be_bytes(*rest.first_chunk()?).into(), &rest[2..]),
            127 => (u64::from_be_bytes(*rest.first_chunk()?) as usize, &rest[8..]),
            short => (short.into(), rest),
        };
        let (mask, rest) = rest.split_at_checked(if second < 0x80 { 0 } else { 4 })?;
        let mut payload = rest.get(..len)?.to_vec();
        for (byte, mask) in payload.iter_mut().zip(mask.iter().cycle()).filter(|_| second >= 0x80) {
            *byte ^= mask;
        }
        let frame_bytes = all.len() - rest.len() + len;
        self.start += frame_bytes;
        self.position += frame_bytes;
        Some((first & 0x0f, payload))
    }
}
