//! A peer's raw bytes, echoed by our transport with a small limit and by plain tungstenite, in both roles.
//!
//! The input: a byte for the limit, a byte for padding, four chunk sizes, then the stream.
#![no_main]

mod choppy;
#[path = "../../../tests/support/frames.rs"]
mod frames;
mod reference;

use choppy::Choppy;
use libfuzzer_sys::fuzz_target;
use peak_alloc::PeakAlloc;
use reference::{Reference, ends_mid_frame, reference, without_masks};
use sovereign_envelope::internals::{Event, Fault, Limits, Role, Transport};
use std::{
    sync::{Arc, Mutex},
    task::{Context, Poll, Waker},
};

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

/// The two buffers and one message. Less than the padding, so that keeping that shows.
const MAX_HEAP_BYTES: usize = 256 * 1024;
const PADDING_BYTES: usize = 400 * 1024;
/// More than any input holds. Without it tungstenite would reserve whatever a header announces.
const ANNOUNCED_BYTES: usize = 1024 * 1024;
const HEAD_BYTES: usize = 16;

fuzz_target!(|input: &[u8]| {
    let Some((&[limit, padding, chunks @ ..], stream)) = input.split_first_chunk::<6>() else {
        return;
    };
    let limit = if limit < 240 { limit.into() } else { 12_000 };
    let (padding, scale) = match padding {
        255 => (PADDING_BYTES, 256),
        254 => (10_000, 16),
        _ => (0, 1),
    };
    let chunks = chunks.map(|size| (usize::from(size) + 1) * scale);
    let stream = [stream, &vec![0; padding]].concat();
    compare(without_masks(&stream), Role::Client, limit, chunks);
    compare(stream, Role::Server, limit, chunks);
    // The next connections on this thread get the spare buffers, and must find nothing in them.
    for size in [5, 2100] {
        compare(frames::binary(&vec![1; size]), Role::Server, size, [4096; 4]);
    }
});

fn compare(stream: Vec<u8>, role: Role, limit: usize, chunks: [usize; 4]) {
    let Reference { events, written, failed } = reference(&stream, role, limit);
    let ends_mid_frame = ends_mid_frame(&stream);
    let output = Arc::new(Mutex::new(Vec::with_capacity(written.len())));
    let socket = Choppy { input: stream.into(), output: output.clone(), chunks, turn: 0 };
    let limits = Limits {
        role,
        message_bytes: limit,
        discard_bytes: ANNOUNCED_BYTES,
        head_bytes: HEAD_BYTES,
    };
    let (mut transport, mut expected) =
        (Transport::new(Box::new(socket), &[], limits), events.iter());
    let (cx, heap_before) = (&mut Context::from_waker(Waker::noop()), HEAP.current_usage());
    HEAP.reset_peak_usage();
    let fault = loop {
        while !transport.output.has_room() {
            _ = transport.poll_flush(cx);
        }
        let Poll::Ready(arrival) = transport.poll_arrival(cx) else {
            _ = transport.poll_flush(cx);
            transport.release_buffers();
            continue;
        };
        let Some(arrival) = arrival.unwrap() else { break None };
        let Some(event) = arrival.event else { continue };
        if let Event::Fault(fault) = event {
            break Some(fault);
        }
        // tungstenite turns a code that it does not know into 1002, which ends the connection too.
        if matches!(event, Event::Close(Some(code), _) if code.get() == 1014) {
            break Some(Fault::Protocol);
        }
        let (same, head) = expected.next().expect("an event that tungstenite does not see");
        assert_eq!(&event, same);
        match event {
            Event::Binary(payload) => transport.queue_binary(&payload),
            Event::Text(payload) => transport.queue_text(payload),
            Event::Ping(payload) => transport.queue_pong(payload),
            Event::Pong(_) => {}
            Event::Oversized => assert_eq!(transport.head(), head),
            _ => break None,
        }
    };
    while !transport.output.is_empty() {
        _ = transport.poll_flush(cx);
    }
    transport.release_buffers();
    assert!(HEAP.peak_usage().saturating_sub(heap_before) <= MAX_HEAP_BYTES);
    assert_eq!(expected.next(), None, "something is lost");
    let output = output.lock().unwrap();
    assert_eq!((output.len(), without_masks(&output)), (written.len(), without_masks(&written)));
    match fault {
        None => assert!(!failed, "a violation went unnoticed"),
        // The decoder judges a frame as it arrives, and tungstenite only once it is whole.
        Some(_) => {
            assert!(failed || ends_mid_frame)
        }
    }
}
