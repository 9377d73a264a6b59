//! A peer's raw bytes, echoed by our transport with a small limit and by plain tungstenite, in both roles.
//!
//! The input: a byte for the limit, a byte for padding, four chunk sizes, then the stream.
#![no_main]

#[path = "../../tests/support/frames.rs"]
mod frames;

use libfuzzer_sys::fuzz_target;
use sovereign_envelope::internals::Role;
use sovereign_envelope_fuzz::{
    echo::{MAX_HEAP_BYTES, compare},
    reference::{Reference, reference, without_masks},
};
use std::sync::LazyLock;

/// Over the heap's bound, so that keeping it shows.
const PADDING_BYTES: usize = 400 * 1024;
const _: () = assert!(PADDING_BYTES > MAX_HEAP_BYTES);

/// Repeated, these two bytes are a text, or a server's fragments of 124 bytes. Zeros are empty fragments.
const FRAGMENTS: [u8; 2] = [0, 124];

/// The next connections on this thread get the spare buffers, and must find nothing in them.
static NEXT_CONNECTIONS: LazyLock<[Reference; 2]> = LazyLock::new(|| {
    [5, 2100].map(|size| reference(frames::binary(&vec![1; size]), Role::Server, size))
});

fuzz_target!(|input: &[u8]| {
    let Some((&[limit, padding, chunks @ ..], stream)) = input.split_first_chunk::<6>() else {
        return;
    };
    let limit = match limit {
        ..240 => limit.into(),
        240..248 => 20_000,
        248.. => 12_000,
    };
    let (padding, scale) = match padding {
        255 => (FRAGMENTS.repeat(PADDING_BYTES / 2), 256),
        254 => (vec![0; 10_000], 16),
        253 => (FRAGMENTS.repeat(17_000 / 2), 256),
        _ => (Vec::new(), 1),
    };
    let chunks = chunks.map(|size| (usize::from(size) + 1) * scale);
    let stream = [stream, &padding].concat();
    compare(&reference(without_masks(&stream), Role::Client, limit), 0, chunks);
    compare(&reference(stream, Role::Server, limit), 0, chunks);
    for next in &*NEXT_CONNECTIONS {
        compare(next, 0, [4096; 4]);
    }
});
