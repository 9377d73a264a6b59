//! Our transport as an echo, held against the reference.

use crate::{
    ANNOUNCED_BYTES, HEAD_BYTES,
    choppy::Choppy,
    reference::{Reference, ends_mid_frame, without_masks},
};
use peak_alloc::PeakAlloc;
use sovereign_envelope::internals::{Event, Fault, Limits, Role, Transport};
use std::{
    sync::{Arc, Mutex},
    task::{Context, Poll, Waker},
};

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

/// The two buffers and one message.
pub const MAX_HEAP_BYTES: usize = 256 * 1024;

/// Echoes the stream that `reference` has read, and panics at a difference. So many of its bytes
/// came `early`, with the handshake, and the others come in `chunks`.
pub fn compare(reference: &Reference, early: usize, chunks: [usize; 4]) {
    let &Reference { ref stream, role, limit, ref events, ref written, failed } = reference;
    let output = Arc::new(Mutex::new(Vec::with_capacity(written.len())));
    let socket = Choppy { input: stream.slice(early..), output: output.clone(), chunks, turn: 0 };
    let limits = Limits {
        role,
        message_bytes: limit,
        discard_bytes: ANNOUNCED_BYTES,
        head_bytes: HEAD_BYTES,
    };
    let (mut transport, mut expected) =
        (Transport::new(Box::new(socket), &stream[..early], limits), events.iter());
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
    match role {
        Role::Server => assert_eq!(*output, *written),
        Role::Client => assert_eq!(
            (output.len(), without_masks(&output)),
            (written.len(), without_masks(written))
        ),
    }
    match fault {
        None => assert!(!failed, "a violation went unnoticed"),
        // The decoder judges a frame as it arrives, and tungstenite only once it is whole.
        Some(_) => assert!(failed || ends_mid_frame(stream)),
    }
}
