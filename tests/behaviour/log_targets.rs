//! Operators' filters name targets, so a line keeps its target wherever its code lives.

use crate::{
    frames::binary,
    harness::{echo_command, start_binary},
};

#[tokio::test]
async fn a_filter_selects_the_lines_of_its_target_and_no_others() {
    let lines = [
        ("telemetry", "sent an error"),
        ("programs::echo", "playground at"),
        ("programs::machine", "the memory budget is"),
        ("programs::reload", "reloaded the settings"),
        ("programs::serve", "shutting down"),
    ];
    let file = tempfile::NamedTempFile::new().unwrap();
    for (target, expected) in lines {
        let filter = format!("off,sovereign_envelope::{target}=info");
        let flags = ["--log", &filter, "--config", file.path().to_str().unwrap()];
        let (mut process, server) = start_binary(echo_command(&flags));
        let mut client = server.connect().await;
        client.write(&binary(b"\xff")).await;
        client.error(3005, "").await;
        drop(client);
        process.signal("HUP");
        if target == "programs::reload" {
            process.logged(expected).await;
        }
        process.signal("TERM");
        process.child.wait().unwrap();
        process.logged(expected).await;
        for (_, line) in lines {
            assert_eq!(process.log().contains(line), line == expected, "{target}: {line}");
        }
    }
}
