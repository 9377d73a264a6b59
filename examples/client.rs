//! Provokes each protocol error from an echo server, and prints what comes back.
//!
//! Start `cargo run`, then `cargo run --example client [-- ws://HOST:PORT/ws]`.

use sovereign_envelope::{
    RawMessage,
    client::{Client, ClientError},
    proto::{self, MessageType},
};
use std::process::ExitCode;

const LONGEST_BURST: usize = 200;

#[tokio::main]
async fn main() -> ExitCode {
    let url = std::env::args().nth(1).unwrap_or("ws://127.0.0.1:8080/ws".into());
    let Err(cause) = tour(&url).await else { return ExitCode::SUCCESS };
    eprintln!("error: talking to {url}: {cause}");
    ExitCode::FAILURE
}

async fn tour(url: &str) -> Result<(), ClientError> {
    let client = Client::connect(url).await?;
    show("a valid message", client.request(post("general", 5)).await);
    let malformed = RawMessage::new(MessageType::MessageSend, vec![0x0a, 0x7f]);
    show("a malformed payload", client.request(malformed).await);
    show("an unknown type", client.request(RawMessage::new(999, "")).await);
    show("100 KB", client.request(post("general", 100_000)).await);

    // These have no id, so their errors come as pushes.
    client.send_bytes(vec![0xff; 3]).await?;
    show("garbage", client.receive().await);
    client.send_text("hello").await?;
    show("a text frame", client.receive().await);

    for _ in 0..LONGEST_BURST {
        if let Err(ClientError::Server(refusal)) =
            client.request::<RawMessage>(post("general", 5)).await
        {
            let wait = refusal.retry_after().unwrap_or_default();
            println!("{:20} error {refusal}; waiting {wait:?}", "a burst");
            tokio::time::sleep(wait).await;
            break;
        }
    }

    show("a revoked session", client.request(post("error:1005", 0)).await);
    let closed = client.closed().await;
    println!("{:20} {closed}\n{:20} {}", "", "", closed.advice());
    Ok(())
}

fn post(conversation: &str, bytes: usize) -> proto::MessageSend {
    proto::MessageSend {
        conversation_id: conversation.into(),
        encrypted_payload: vec![0; bytes].into(),
        message_type: "text".into(),
    }
}

fn show(what: &str, outcome: Result<proto::MessageSend, ClientError>) {
    match outcome {
        Ok(echo) => println!("{what:20} an echo of {} bytes", echo.encrypted_payload.len()),
        Err(ClientError::Server(error)) => println!("{what:20} error {error}"),
        Err(failure) => println!("{what:20} {failure}"),
    }
}
