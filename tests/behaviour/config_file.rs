//! A `Config` from a file, in the library and in the binary.

use crate::{
    frames::post,
    harness::{SECOND, echo_command, start_binary},
};
use sovereign_envelope::{Config, Rate};
use std::fs;

#[test]
fn the_keys_are_the_builders_names_with_human_spellings() {
    let text = r#"
        idle_timeout = "1m 30s"
        max_envelope_bytes = "32KiB"
        max_queued_bytes = 2_000_000
        max_connections_per_address = 9
        login_required = false
        rate = { per_minute = 60, burst = 3 }
        pace = "10s"
        user_rate = "off"
        allowed_origin = "https://chat.example.org"
        trusted_proxy = ["10.0.0.0/8", "::1"]
        extra_type = [100]
        rate_for.GROUP_CREATE = { per_second = 1, burst = 2 }
        rate_for.100 = { per_second = 5, burst = 5 }
    "#;
    let built = Config::builder()
        .idle_timeout(90 * SECOND)
        .max_envelope_bytes(32 * 1024)
        .max_queued_bytes(2_000_000)
        .max_connections_per_address(Some(9))
        .login_required(false)
        .rate(Rate::per_minute(60, 3))
        .pace(10 * SECOND)
        .allowed_origin("https://chat.example.org")
        .trusted_proxy("10.0.0.0/8")
        .trusted_proxy("::1")
        .extra_type(100)
        .rate_for(100, Rate::per_second(5, 5))
        .rate_for(sovereign_envelope::proto::MessageType::GroupCreate, Rate::per_second(1, 2));
    let read: Config = toml::from_str(text).unwrap();
    assert_eq!(format!("{read:?}"), format!("{:?}", built.build().unwrap()));
    assert_eq!((read.idle_timeout(), read.pace()), (90 * SECOND, Some(10 * SECOND)));
    assert_eq!(serde_json::from_str::<Config>(r#"{"pace":null}"#).unwrap().pace(), None);
}

#[test]
fn a_mistake_names_its_key() {
    for (text, cause) in [
        ("max_conections = 5", "max_conections is not a setting"),
        ("idle_timeout = 90", "idle_timeout must be a time with its unit"),
        ("max_connections = -1", "max_connections must be a whole number"),
        ("max_connections = 0", "max_connections must be at least 1"),
        ("rate = { per_second = 1, brust = 1 }", "rate must be a table"),
        ("rate = { per_second = 1, per_minute = 1, burst = 1 }", "rate must be a table"),
        ("rate_for.SEND = { per_second = 1, burst = 1 }", "rate_for has \"SEND\""),
        ("trusted_proxy = ['nginx']", "trusted_proxy \"nginx\""),
    ] {
        let refusal = toml::from_str::<Config>(text).unwrap_err();
        assert!(refusal.message().contains(cause), "{refusal}");
    }
}

#[tokio::test]
async fn flags_go_over_variables_and_those_over_the_file_however_it_was_saved() {
    let text = "# Café\r\nno_playground = true\r\nlisten = 'overridden'\r\nmax_envelope_bytes = '1KiB'\r\n\
                rate = { per_minute = 1, burst = 1 }\r\nallowed_origin = ['https://file.example']\r\n";
    let marked = format!("\u{feff}{text}");
    let utf16: Vec<_> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.as_bytes(), marked.as_bytes(), &utf16] {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, bytes).unwrap();
        let mut command =
            echo_command(&["--burst", "3", "--allowed-origin", "https://flag.example"]);
        command
            .env("SOVEREIGN_CONFIG", file.path())
            .env("SOVEREIGN_BURST", "2")
            .env("SOVEREIGN_MAX_ENVELOPE_BYTES", "200");
        let (_process, server) = start_binary(command);
        assert_eq!(server.http("GET /", &[]).await.status, 404);
        assert_eq!(
            server.request("GET /ws", &[("Origin", "https://file.example")]).await.0.status,
            403
        );

        let mut client = server.connect_with(&[("Origin", "https://flag.example")]).await;
        client.send(&post("r", &"c".repeat(200))).await;
        client.error(3003, "r").await;
        for _ in 0..2 {
            client.send(&post("r", "c")).await;
            client.echo("r").await;
        }
        client.send(&post("r", "c")).await;
        assert!(client.error(3004, "r").await.retry_after_ms > 1000);
    }
}

#[test]
fn a_bad_file_gives_one_line_and_a_failure() {
    let folder = tempfile::tempdir().unwrap();
    let (path, certificate) = (folder.path().join("echo.toml"), folder.path().join("a.pem"));
    for (bytes, cause) in [
        (&b"\nburst = 5"[..], "echo.toml: burst is not a setting"),
        (b"\npace = 10s", "echo.toml: line 2"),
        (b"# Caf\xe9", "save it as UTF-8"),
        (b"workers = 0", "--workers"),
        (b"listen = true", "listen cannot be a boolean"),
        (b"tls_cert = 'a.pem'\ntls_key = 'a.pem'", certificate.to_str().unwrap()),
    ] {
        fs::write(&path, bytes).unwrap();
        let output = echo_command(&["--config"]).arg(&path).output().unwrap();
        let text = String::from_utf8(output.stderr).unwrap();
        assert!(
            !output.status.success() && text.lines().count() == 1 && text.contains(cause),
            "{text}"
        );
    }
}

#[test]
fn a_mistake_is_blamed_on_the_place_where_it_was_written() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("echo.toml");
    for (file, variable, flags, start) in [
        ("pace = 'soon'", ("SOVEREIGN_PACE", "1s"), &[][..], "echo.toml: pace must be"),
        ("pace = '1s'", ("SOVEREIGN_PACE", "soon"), &[], "SOVEREIGN_PACE must be"),
        ("", ("SOVEREIGN_PACE", "1s"), &["--pace", "soon"], "--pace must be"),
        ("workers = 1", ("SOVEREIGN_WORKERS", "0"), &[], "SOVEREIGN_WORKERS: invalid value"),
        ("", ("SOVEREIGN_BURST", "0"), &["--rate", "5"], "SOVEREIGN_BURST: rate needs"),
        ("", ("SOVEREIGN_BURST", "5"), &["--rate", "0"], "--rate: rate must allow"),
        ("config = 'a'", ("SOVEREIGN_RATE", ""), &[], "echo.toml: config is not a setting"),
    ] {
        fs::write(&path, file).unwrap();
        let mut command = echo_command(flags);
        command.current_dir(&folder).args(["--config", "echo.toml"]).env(variable.0, variable.1);
        let text = String::from_utf8(command.output().unwrap().stderr).unwrap();
        assert!(text.starts_with(&format!("error: {start}")), "{text}");
    }
}
