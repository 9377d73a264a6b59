//! Posts each line of its input, and prints each message that is pushed: `cargo run --example chat -- URL`.

use sovereign_envelope::{ServerMessage, client::*, proto};

#[tokio::main]
async fn main() {
    let url = std::env::args().skip(1).next_back().unwrap_or("ws://127.0.0.1:8080/ws".into());
    let chat = ClientOptions::new().reliable(true).keep_connected(url, async |client| {
        let username = std::env::var("CHAT_TOKEN").unwrap_or("chat".into());
        client.request::<proto::AuthSuccess>(proto::AuthRequest { username }).await
    });
    let (sender, runtime) = (chat.clone(), tokio::runtime::Handle::current());
    std::thread::spawn(move || {
        for line in std::io::stdin().lines().map_while(Result::ok) {
            let post = proto::MessageSend {
                conversation_id: "general".into(),
                encrypted_payload: line.into(),
                ..Default::default()
            };
            if let Err(failure) = runtime.block_on(sender.send(post)) {
                eprintln!("a line has failed: {failure}");
            }
        }
    });
    loop {
        match chat.next_event().await {
            Ok(Event::Push(ServerMessage::MessageReceive(message))) => {
                println!("{}", String::from_utf8_lossy(&message.encrypted_payload))
            }
            Ok(Event::Gap(closed)) => eprintln!("{closed}; connecting again"),
            Ok(Event::ConnectFailed(failure)) => eprintln!("{failure}; trying again"),
            Ok(_) => {}
            Err(cause) => {
                eprintln!("stopped: {cause}");
                std::process::exit(1);
            }
        }
    }
}
