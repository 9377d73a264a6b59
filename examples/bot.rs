//! A bot that outlives restarts of its relay: `BOT_TOKEN=… cargo run --example bot [-- URL]`.

use sovereign_envelope::{ServerMessage, client::*, proto};

#[tokio::main]
async fn main() -> Result<(), ClientError> {
    let url = std::env::args().nth(1).unwrap_or("ws://127.0.0.1:8080/ws".into());
    let bot = ClientOptions::new().keep_connected(url, async |client| {
        let username = std::env::var("BOT_TOKEN").unwrap_or("bot".into());
        client.request::<proto::AuthSuccess>(proto::AuthRequest { username }).await
    });
    loop {
        match bot.next_event().await? {
            Event::Push(ServerMessage::MessageReceive(message)) => {
                println!("{} has written in {}", message.sender_id, message.conversation_id);
                // If this is lost, the relay sends the message again.
                _ = bot.send(proto::MessageAck { message_id: message.message_id }).await;
            }
            Event::Gap(closed) => println!("{closed}; connecting again"),
            _ => {}
        }
    }
}
