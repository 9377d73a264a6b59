//! What each incoming message is answered with, and which rule wins.

use crate::{
    frames::*,
    harness::{MS, Relay, no_login, unlimited},
    schema::vectors,
    script::Seen,
};
use prost::Message;
use sovereign_envelope::{Rate, proto::MessageType};
use tokio::time::sleep;

#[tokio::test(start_paused = true)]
async fn each_type_is_served_by_who_may_send_it() {
    let mut client = Relay::new(unlimited()).pipe();
    for vector in vectors().iter().filter(|vector| vector.r#type != "AUTH_REQUEST") {
        client.send(&vector.envelope()).await;
        match (&*vector.r#type, &*vector.sent_by) {
            ("PONG" | "ERROR", _) => {}
            ("PING", _) => assert_eq!(client.envelope().await.r#type(), MessageType::Pong),
            (_, "client") => assert_eq!(client.frame().await.1, vector.envelope()),
            _ => _ = client.error(3002, &vector.request_id).await,
        }
    }
    client.alive().await;
}

#[tokio::test(start_paused = true)]
async fn odd_envelopes() {
    let mut client = Relay::new(unlimited()).pipe();
    let longest = "i".repeat(256);
    for (bytes, code, id) in [
        (envelope(-1, "negative", b""), 3002, "negative"),
        (envelope(0, "zero", b""), 3002, "zero"),
        (envelope(999, &longest, b""), 3002, &longest),
        (envelope(20, &"i".repeat(257), b""), 3005, ""),
        (envelope(MessageType::Error, &"i".repeat(257), b""), 3005, ""),
        (b"\x08\x14\x12\x01\xff".to_vec(), 3005, ""),
        (envelope(MessageType::Ping, "ping", b"\xff"), 3001, "ping"),
        (envelope(MessageType::Pong, "pong", b"\xff"), 3001, "pong"),
        (envelope(MessageType::AuthRequest, "auth", b"\xff"), 3001, "auth"),
        (envelope(MessageType::MessageReceive, "ours", b"\xff"), 3002, "ours"),
    ] {
        client.send(&bytes).await;
        client.error(code, id).await;
    }
    client.send(&envelope(MessageType::Error, "dropped", b"\xff")).await;
    client.alive().await;
}

#[tokio::test(start_paused = true)]
async fn unknown_and_empty_fields_reach_the_handler() {
    let mut client = Relay::new(unlimited()).pipe();
    for payload in [&b""[..], b"\xf8\x01\x05"] {
        client
            .send(
                &[envelope(MessageType::GroupLeave, "r", payload), b"\xf8\x01\x05".to_vec()]
                    .concat(),
            )
            .await;
        assert_eq!(client.envelope().await.payload, payload);
    }
}

#[tokio::test(start_paused = true)]
async fn the_default_bucket_is_30_a_second_with_burst_10() {
    let mut client = Relay::new(no_login()).pipe();
    client.write(&binary(&post("m", "c")).repeat(12)).await;
    for _ in 0..10 {
        client.echo("m").await;
    }
    for _ in 0..2 {
        let error = client.error(3004, "m").await;
        assert_eq!((error.retry_after_ms, error.message.contains("retry_after_ms=34")), (34, true));
    }
    sleep(33 * MS).await;
    client.send(&post("early", "c")).await;
    assert_eq!(client.error(3004, "early").await.retry_after_ms, 1);
    sleep(MS).await;
    client.alive().await;
}

#[tokio::test(start_paused = true)]
async fn every_data_message_costs_a_token_and_the_bucket_is_asked_first() {
    let relay = Relay::new(no_login().rate(Rate::per_minute(1, 1)));
    let late_id = [post_with("", "c", vec![0; 600]), b"\x12\x04late".to_vec()].concat();
    let overridden_id = [post_with("first", "c", vec![0; 600]), b"\x12\x04last".to_vec()].concat();
    for (bytes, id) in [
        (binary(&sized("big", 70_000)), "big"),
        (binary(b"\xff"), ""),
        (frame(FIN | TEXT, b"\x12\x01x"), ""),
        (binary(&envelope(MessageType::Error, "e", b"")), "e"),
        (binary(&[post("first", "c"), b"\x12\x04last".to_vec()].concat()), "last"),
        (binary(&late_id), ""),
        (binary(&overridden_id), ""),
        (binary(&post(&"i".repeat(300), "c")), ""),
    ] {
        let mut client = relay.pipe();
        client
            .write(
                &[frame(FIN | PONG, b""), binary(&envelope(MessageType::Pong, "", b"")), bytes]
                    .concat(),
            )
            .await;
        client.error(3004, id).await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_oversized_message_gives_its_id_only_from_the_first_512_bytes() {
    let mut client = Relay::new(unlimited()).pipe();
    for (id_ends_at, id) in [(512, "id"), (513, "")] {
        let padding = envelope(0, "", &vec![0; id_ends_at - 7]);
        client.send(&[padding, b"\x12\x02id".to_vec(), sized("", 70_000)].concat()).await;
        client.error(3003, id).await;
    }
    client.write(&frame(FIN | TEXT, &[b"\x12\x02id".to_vec(), vec![b'a'; 70_000]].concat())).await;
    client.error(3003, "").await;
}

#[tokio::test(start_paused = true)]
async fn acks_and_extra_types_have_buckets_of_their_own() {
    let config = no_login().extra_type(100).rate_for(100, Rate::per_second(1, 1));
    let mut client = Relay::new(config).pipe_with(None, "", 1 << 20);
    client.write(&binary(&envelope(MessageType::MessageAck, "ack", b"")).repeat(5001)).await;
    for _ in 0..5000 {
        assert_eq!(client.envelope().await.r#type(), MessageType::MessageAck);
    }
    assert_eq!(client.error(3004, "ack").await.retry_after_ms, 1);
    client.write(&binary(&envelope(100, "raw", b"\xff")).repeat(2)).await;
    assert_eq!(client.frame().await.1, envelope(100, "raw", b"\xff"));
    assert_eq!(client.error(3004, "raw").await.retry_after_ms, 1000);
    client.alive().await;
}

#[tokio::test(start_paused = true)]
async fn an_ack_over_512_bytes_pays_from_the_shared_bucket() {
    let mut client = Relay::new(no_login().rate(Rate::per_minute(1, 1))).pipe();
    client.alive().await;
    for (size, refused) in [(512, false), (513, true), (60_000, true), (70_000, true)] {
        let mut ack = sized("a", size);
        ack[1] = MessageType::MessageAck as u8;
        client.send(&ack).await;
        assert_eq!(client.outcome().await.1.map(|error| error.code), refused.then_some(3004));
    }
}

#[tokio::test(start_paused = true)]
async fn text_can_close_with_1003() {
    let mut client = Relay::new(no_login().close_on_text(true)).pipe();
    client.write(&frame(FIN | TEXT, b"hello")).await;
    client.closed(1003).await;
}

#[tokio::test(start_paused = true)]
async fn control_frames_pass_through_a_discarded_message() {
    let mut client = Relay::new(unlimited()).pipe();
    let parts = fragments(BINARY, &sized("big", 200_000), 50_000);
    client.write(&parts.join(&frame(FIN | PING, b"p")[..])).await;
    for _ in 0..3 {
        assert_eq!(client.frame().await, (PONG, b"p".to_vec()));
    }
    client.error(3003, "big").await;
    client.alive().await;
}

#[tokio::test(start_paused = true)]
async fn discarded_frames_are_still_held_to_the_rfc() {
    let relay = Relay::new(unlimited());
    let (text, start) = (vec![b'a'; 70_000], frame(BINARY, &[0; 70_000]));
    for (bytes, close) in [
        ([start.clone(), binary(b"new message")].concat(), 1002),
        ([start.clone(), frame(FIN | 0x40 | CONTINUATION, b"reserved bit")].concat(), 1002),
        ([start.clone(), b"\x80\x01x".to_vec()].concat(), 1002),
        ([start.clone(), frame(PING, b"fragmented")].concat(), 1002),
        ([start.clone(), frame(FIN | 3, b"reserved opcode")].concat(), 1002),
        (header(FIN | PING, 1 << 40), 1002),
        (header(FIN | CONTINUATION, 70_000), 1002),
        (frame(FIN | TEXT, &[&text[..], b"\xff"].concat()), 1007),
        (frame(FIN | TEXT, &[&text[..], b"\xc3"].concat()), 1007),
        ([frame(TEXT, b"\xc3"), frame(FIN | CONTINUATION, &text)].concat(), 1007),
        (frame(FIN | CLOSE, b"\x03\xe8\xff"), 1007),
        (frame(FIN | CLOSE, b"\x03\xed"), 1002),
    ] {
        let mut client = relay.pipe();
        client.write(&bytes).await;
        client.closed(close).await;
    }
    let mut client = relay.pipe();
    client.write(&fragments(TEXT, "€".repeat(30_000).as_bytes(), 1001).concat()).await;
    client.error(3003, "").await;
}

#[tokio::test(start_paused = true)]
async fn one_connections_fragments_never_reach_another() {
    let relay = Relay::new(unlimited());
    let mut bystander = relay.pipe();
    for ending in [
        vec![],
        header(FIN | CONTINUATION, u64::MAX),
        frame(FIN | CLOSE, b""),
        frame(CONTINUATION, &[0; 70_000]),
    ] {
        let mut client = relay.pipe();
        client.write(&[frame(BINARY, b"secret"), ending].concat()).await;
        sleep(MS).await;
        bystander.alive().await;
        drop(client);
        sleep(MS).await;
        bystander.alive().await;
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_sent_is_over_the_limit() {
    let mut client = Relay::new(unlimited()).pipe();
    client.send(&post("r", "grow:65536")).await;
    client.error(3003, "r").await;
    for (limit, id_len, id_fits) in [(128, 60, true), (128, 100, false), (1024, 256, true)] {
        let (mut client, id) =
            (Relay::new(unlimited().max_envelope_bytes(limit)).pipe(), "i".repeat(id_len));
        client.send(&post(&id, "verbose")).await;
        let reply = client.envelope().await;
        assert_eq!((reply.encoded_len() <= limit, reply.request_id == id), (true, id_fits));
        assert!(String::from_utf8_lossy(&reply.payload).contains("retry_after_ms=4294967295"));
    }
}

#[tokio::test(start_paused = true)]
async fn deep_unknown_groups_are_refused_without_recursing_for_ever() {
    let mut client = Relay::new(unlimited()).pipe();
    let nested = |depth| [vec![0x7b; depth], vec![0x7c; depth]].concat();
    client.send(&envelope(MessageType::GroupLeave, "fine", &nested(100))).await;
    assert_eq!(client.envelope().await.r#type(), MessageType::GroupLeave);
    for depth in [101, 32_000] {
        client.send(&envelope(MessageType::GroupLeave, "deep", &nested(depth))).await;
        client.error(3001, "deep").await;
        client.send(&nested(depth)).await;
        client.error(3005, "").await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_number_padded_beyond_five_bytes_is_refused_wherever_it_stands() {
    let mut client = Relay::new(unlimited().abuse_invalid_envelopes(usize::MAX)).pipe();
    // An ack to prost, and a MESSAGE_SEND to protobuf.js.
    let two_faced = "1a030a016d089680808080007a10000008141201781a070a016312026869";
    client.send(&hex::decode(two_faced).unwrap()).await;
    client.error(3005, "").await;

    let padded = |low: u8, len: usize| [vec![0x80 | low], vec![0x80; len - 2], vec![0]].concat();
    for len in 2..=10 {
        let (key, length) = ([padded(0x78, len), vec![1]], [vec![0x7a], padded(0, len)]);
        let fields = [key.concat(), length.concat(), [vec![0x78], padded(1, len)].concat()];
        let in_groups = fields.clone().map(|field| [vec![0x7b], field, vec![0x7c]].concat());
        for field in fields.into_iter().chain(in_groups) {
            for (bytes, code) in [
                ([post("r", "c"), field.clone()].concat(), 3005),
                (envelope(MessageType::GroupLeave, "r", &field), 3001),
                (envelope(MessageType::Ping, "r", &field), 3001),
            ] {
                client.send(&bytes).await;
                let error = client.outcome().await.1.map(|error| error.code);
                assert_eq!(error, (len > 5).then_some(code), "{bytes:02x?}");
            }
        }
    }
    // A type with bits beyond its 32, and a negative one as encoders write it.
    client.send(b"\x08\x94\x80\x80\x80\x80\x01").await;
    client.error(3005, "").await;
    client.send(&envelope(-1, "r", b"")).await;
    client.error(3002, "r").await;
}

#[tokio::test(start_paused = true)]
async fn a_flood_that_is_served_makes_way_for_others_on_every_path() {
    let any_rate = Rate::per_second(1_000_000, 1_000_000);
    // The usual path, the one that charges a user, and the one behind a blocked socket.
    for (config, unread) in
        [(unlimited(), 0), (unlimited().user_rate(any_rate), 0), (unlimited(), 2)]
    {
        let relay = Relay::new(config);
        let (mut flooder, mut polite) = (relay.pipe(), relay.pipe());
        flooder.write(&binary(&sized("m", 60_000)).repeat(unread)).await;
        sleep(MS).await;
        flooder.write(&binary(&post("m", "flood")).repeat(2000)).await;
        polite.send(&post("m", "polite")).await;
        polite.echo("m").await;
        let (seen, own) = (relay.seen(), Seen::Post("polite".into()));
        let place = seen.iter().position(|call| *call == own).unwrap();
        assert!(place < 200, "it came after {place} calls");
    }
}
