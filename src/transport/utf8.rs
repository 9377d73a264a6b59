//! Checks masked text piece by piece, without keeping it.

/// How far a text message is valid UTF-8.
#[derive(Debug, Default)]
pub(super) struct Utf8Check {
    /// The start of a character that the last piece ended in.
    carry: [u8; 3],
    carried: usize,
}

impl Utf8Check {
    /// Takes the next bytes, and returns false as soon as no continuation could make them valid.
    pub(super) fn accepts(&mut self, masked: &[u8], mask: [u8; 4]) -> bool {
        // A multiple of 4, so that every chunk starts at the mask's first byte.
        const CHUNK: usize = 1024;
        let mut buffer = [0; CHUNK + 3];
        for chunk in masked.chunks(CHUNK) {
            let text = &mut buffer[..self.carried + chunk.len()];
            let (carried, fresh) = text.split_at_mut(self.carried);
            carried.copy_from_slice(&self.carry[..self.carried]);
            for (index, (plain, byte)) in fresh.iter_mut().zip(chunk).enumerate() {
                *plain = byte ^ mask[index % 4];
            }
            let unfinished = match str::from_utf8(text) {
                Ok(_) => &[][..],
                Err(stop) if stop.error_len().is_none() => &text[stop.valid_up_to()..],
                Err(_) => return false,
            };
            self.carried = unfinished.len();
            self.carry[..self.carried].copy_from_slice(unfinished);
        }
        true
    }

    pub(super) fn is_between_characters(&self) -> bool {
        self.carried == 0
    }
}
