//! Removes a client's mask from a payload.

/// Works on blocks of a fixed size, which the compiler turns into vector instructions.
pub(super) fn unmask(payload: &mut [u8], mask: [u8; 4]) {
    let key: [u8; 64] = std::array::from_fn(|index| mask[index % 4]);
    let (blocks, rest) = payload.as_chunks_mut::<64>();
    for block in blocks {
        xor(block, &key);
    }
    xor(rest, &key);
}

#[inline(always)]
fn xor(bytes: &mut [u8], key: &[u8; 64]) {
    for (byte, key) in bytes.iter_mut().zip(key) {
        *byte ^= key;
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
