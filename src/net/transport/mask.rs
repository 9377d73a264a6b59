//! A client's mask on a payload.

/// A gateway's clients choose the payloads, so the mask must be one that they cannot foresee.
pub(crate) fn random_mask() -> [u8; 4] {
    rand::random::<u32>().to_ne_bytes()
}

/// Works on blocks of fixed sizes, which the compiler turns into vector instructions.
#[inline(always)]
pub(super) fn unmask(payload: &mut [u8], mask: [u8; 4]) {
    let key = u32::from_ne_bytes(mask);
    let rest = xor_blocks::<64>(payload, key);
    let rest = xor_blocks::<16>(rest, key);
    let rest = xor_blocks::<4>(rest, key);
    for (byte, mask) in rest.iter_mut().zip(mask) {
        *byte ^= mask;
    }
}

/// Returns what is left behind the whole blocks.
#[inline(always)]
fn xor_blocks<const BYTES: usize>(bytes: &mut [u8], key: u32) -> &mut [u8] {
    let (blocks, rest) = bytes.as_chunks_mut::<BYTES>();
    for block in blocks {
        for word in block.as_chunks_mut().0 {
            *word = (u32::from_ne_bytes(*word) ^ key).to_ne_bytes();
        }
    }
    rest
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
