//! `sovereign-gateway` in front of our own servers. `tests/clients/test_gateway.py` has a foreign one.

use crate::{
    client::{Endpoint, Identity},
    frames::*,
    harness::{Process, code, command, echo_command, ending, log_in, start_binary},
    relay_example::{self, ADMIN, create, user},
};
use futures::future::join_all;
use sovereign_envelope::proto::{self, MessageType};
use std::{fs, process::Command};

pub fn gateway_command(flags: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_sovereign-gateway"));
    command.args(flags);
    command
}

pub fn start(upstream: &Endpoint, flags: &[&str]) -> (Process, Endpoint) {
    start_binary(gateway_command(&[&["--upstream", &upstream.url()], flags].concat()))
}

#[tokio::test]
async fn the_example_relay_is_served_whole_and_its_admin_routes_are_not() {
    let relay = relay_example::start().await;
    let (process, gateway) = start(&relay, &["--log", "trace"]);
    let (ada, bob) = (user(&gateway, "ada").await, user(&gateway, "bob").await);
    let group = ada.request::<proto::GroupCreated>(create(["bob"])).await.unwrap().conversation_id;
    bob.receive::<proto::GroupCreated>().await.unwrap();
    // Twice the burst, which the gateway paces.
    for sent in
        join_all((0..20).map(|_| ada.request::<proto::MessageReceive>(command(&group)))).await
    {
        assert_eq!(bob.receive::<proto::MessageReceive>().await.unwrap(), sent.unwrap());
    }
    assert_eq!(code(bob.request::<proto::MessageReceive>(command("nowhere")).await), Some(4001));

    let disable = "POST /admin/users/bob/disable";
    for line in [disable, "GET /", "GET /metrics"] {
        assert_eq!(gateway.http(line, &ADMIN).await.status, 404);
    }
    assert_eq!(relay.http(disable, &ADMIN).await.status, 204);
    assert_eq!(ending(&bob).await, (Some(2004), Some(4005)));
    process.logged("closing").await;
    assert!(process.log().contains("bob") && !process.log().contains("-token"));
}

#[tokio::test]
async fn the_login_is_learnt_from_the_wire_so_that_bans_and_caps_go_by_user() {
    let (_echo, upstream) = start_binary(echo_command(&["--login", "any", "--burst", "1000"]));
    let (_process, gateway) = start(&upstream, &["--pace", "0s"]);
    let mut flooder = gateway.connect().await;
    let with_unknown_fields = [envelope(20, "r", b"\xf8\x01\x05"), b"\x78\x01".into()].concat();
    flooder
        .write(
            &[post("early", "c"), login("in", "ada"), with_unknown_fields]
                .map(|sent| binary(&sent))
                .concat(),
        )
        .await;
    flooder.error(3002, "early").await;
    let token =
        flooder.expect::<proto::AuthSuccess>(MessageType::AuthSuccess, "in").await.session_token;
    assert_eq!(flooder.envelope().await.payload, b"\xf8\x01\x05"[..]);

    let other_device = gateway.client().await;
    log_in(&other_device, &token).await.unwrap();
    flooder.write(&binary(&post("r", "c")).repeat(400)).await;
    assert_eq!(ending(&other_device).await, (Some(3004), Some(4007)));
    let mut again = gateway.connect().await;
    again.send(&login("in", &token)).await;
    again.auth_error(3004, "in").await;
    again.closed(4007).await;
    log_in(&gateway.client().await, "bob").await.unwrap();
}

#[tokio::test]
async fn a_wss_upstream_is_checked_against_the_ca_file() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name).to_str().unwrap().to_owned();
    let (identity, stranger) = (Identity::generate(), Identity::generate());
    fs::write(path("relay.pem"), identity.key_pem + &identity.certificate_pem).unwrap();
    fs::write(path("ca.pem"), identity.certificate_pem).unwrap();
    fs::write(path("other.pem"), stranger.certificate_pem).unwrap();
    let (_echo, upstream) = start_binary(echo_command(&[
        "--tls-cert",
        &path("relay.pem"),
        "--tls-key",
        &path("relay.pem"),
    ]));
    let settings = format!(
        "upstream = 'wss://localhost:{}/ws'\nupstream_ca = 'ca.pem'\nlogin = 'none'",
        upstream.address.port()
    );
    fs::write(path("gateway.toml"), settings).unwrap();

    let (_process, gateway) = start_binary(gateway_command(&["--config", &path("gateway.toml")]));
    let mut client = gateway.connect().await;
    for size in [100, 65_536, 65_536, 65_536, 100] {
        client.send(&sized("r", size)).await;
    }
    for size in [100, 65_536, 65_536, 65_536, 100] {
        assert_eq!(client.frame().await.1, sized("r", size));
    }

    let (process, gateway) = start_binary(gateway_command(&[
        "--config",
        &path("gateway.toml"),
        "--upstream-ca",
        &path("other.pem"),
    ]));
    assert!(process.logged("the upstream is down").await.contains("certificate"));
    assert_eq!(gateway.request("GET /ws", &[]).await.0.refusal(), (503, 9003));

    #[cfg(unix)]
    {
        fs::copy(path("ca.pem"), path("other.pem")).unwrap();
        process.signal("HUP");
        process.logged("the upstream is back").await;
        gateway.connect().await.alive().await;
    }
}

#[cfg(unix)]
#[tokio::test]
async fn a_shutdown_tells_the_client_and_closes_the_upstream_properly() {
    let (echo, upstream) = start_binary(echo_command(&[]));
    let (mut process, gateway) = start(&upstream, &["--login", "none", "--metrics", "127.0.0.1:0"]);
    let client = gateway.client().await;
    client.request::<proto::MessageSend>(command("c")).await.unwrap();
    assert_eq!(gateway.http("GET /readyz", &[]).await.status, 200);
    let address =
        process.logged("metrics at http://").await.replace("/metrics", "").parse().unwrap();
    let page = Endpoint { address, tls: None }.http("GET /metrics", &[]).await.body;
    assert!(
        page.contains("sovereign_upstream_up 1\n")
            && page.contains("sovereign_open_connections 1\n")
    );

    process.signal("TERM");
    assert_eq!(ending(&client).await, (Some(9003), Some(4006)));
    echo.logged("ClientClosed(Some(CloseCode(1001)))").await;
    assert!(process.child.wait().unwrap().success());
}

#[test]
fn a_mistake_gives_one_line_and_a_failure() {
    for (flags, cause) in [
        (&[][..], "--upstream"),
        (&["--upstream", "127.0.0.1:1"], "ws://"),
        (&["--upstream", "http://127.0.0.1:1/ws?token=secret"], "ws://"),
        (&["--upstream", "ws://me:secret@127.0.0.1:1/ws"], "ws://"),
        (&["--upstream", "ws://127.0.0.1:99999/ws"], "ws://"),
        (&["--upstream", "ws://127.0.0.1:1", "--upstream-ca", "a.pem"], "wss://"),
        (&["--upstream", "wss://127.0.0.1:1", "--upstream-ca", "a.pem"], "a.pem"),
        (&["--upstream", "ws://127.0.0.1:1", "--upstream-timeout", "0s"], "--upstream-timeout"),
        (
            &["--upstream", "ws://127.0.0.1:1", "--max-upstream-bytes", "1GiB"],
            "--max-upstream-bytes",
        ),
        (&["--upstream", "ws://127.0.0.1:1", "--metrics", "on"], "--metrics"),
    ] {
        let output = gateway_command(flags).output().unwrap();
        let text = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && text.lines().count() == 1, "{flags:?}: {text}");
        assert!(text.contains(cause) && !text.contains("secret"), "{text}");
    }
}
