//! Checks text piece by piece, without keeping it.

/// How far a text message is valid UTF-8.
#[derive(Debug, Default)]
pub(super) struct Utf8Check {
    /// The start of a character that the last piece ended in.
    unfinished: Vec<u8>,
}

impl Utf8Check {
    /// Takes the next bytes, and returns false as soon as no continuation could make them valid.
    pub(super) fn accepts(&mut self, piece: &[u8], is_last: bool) -> bool {
        let joined;
        let mut text = piece;
        if !self.unfinished.is_empty() {
            joined = [&self.unfinished, piece].concat();
            text = &joined;
        }
        match str::from_utf8(text) {
            Ok(_) => self.unfinished.clear(),
            Err(stop) if stop.error_len().is_none() && !is_last => {
                self.unfinished = text[stop.valid_up_to()..].to_vec();
            }
            Err(_) => return false,
        }
        true
    }
}
