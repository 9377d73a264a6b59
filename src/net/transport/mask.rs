//! A client's mask on a payload.

/// A gateway's clients choose the payloads, so the mask must be one that they cannot foresee.
pub(crate) fn random_mask() -> [u8; 4] {
    rand::random::<u32>().to_ne_bytes()
}

/// Works on blocks of a fixed size, which the compiler turns into vector instructions.
#[inline(always)]
pub(super) fn unmask(payload: &mut [u8], mask: [u8; 4]) {
    let key = u32::from_ne_bytes(mask);
    let (blocks, rest) = payload.as_chunks_mut::<64>();
    for block in blocks {
        xor_words(block.as_chunks_mut().0, key);
    }
    let (words, rest) = rest.as_chunks_mut();
    xor_words(words, key);
    for (byte, mask) in rest.iter_mut().zip(mask) {
        *byte ^= mask;
    }
}

#[inline(always)]
fn xor_words(words: &mut [[u8; 4]], key: u32) {
    for word in words {
        *word = (u32::from_ne_bytes(*word) ^ key).to_ne_bytes();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_length_matches_the_rfcs_formula() {
        let mask = [1, 20, 77, 200];
        for len in 0..200 {
            let mut payload: Vec<u8> = (0..len).collect();
            unmask(&mut payload, mask);
            assert!((0..len).all(|i| payload[usize::from(i)] == i ^ mask[usize::from(i % 4)]));
        }
    }
}
