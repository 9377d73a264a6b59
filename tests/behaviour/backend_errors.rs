//! A backend's failure becomes the right error for the client, and leaks nothing.

use axum::response::IntoResponse;
use sovereign_envelope::{
    Error, ErrorCode,
    catalog::{Entry, database, ums},
};
use std::time::Duration;

fn summary(error: impl Into<Error>) -> (i32, u16, Option<u16>) {
    let error = error.into();
    (error.code().get(), error.http_status(), error.close_code().map(|close| close.get()))
}

#[test]
fn a_detail_string_is_mapped_or_hidden() {
    for (detail, expected) in
        [("DB0204", (4002, 409)), (" DB0208\n", (2002, 404)), ("DB0401", (6401, 404))]
    {
        assert_eq!(summary(Error::from_database_detail(detail)), (expected.0, expected.1, None));
    }
    for detail in ["", "DB0999", "db0204", "Key (name)=(DB0204) exists", "1005", "AUTH_005"] {
        assert_eq!(
            Error::from_database_detail(detail).to_json(),
            Error::new(ErrorCode::DATABASE_ERROR).to_json()
        );
    }
}

#[test]
fn constants_and_unknown_codes_convert() {
    const OURS: Entry = Entry::relay(8001, "Quota", 429, "No room");
    assert_eq!(summary(OURS), (8001, 429, None));
    assert_eq!(summary(database::NOTE_NOT_FOUND), (6401, 404, None));
    assert_eq!(summary(ums::SESSION_EXPIRED), (1002, 401, Some(4004)));
    assert_eq!(summary(ErrorCode::new(-5)), (-5, 500, None));
}

#[tokio::test]
async fn an_error_is_a_rest_response() {
    let error =
        Error::new(ErrorCode::RATE_LIMITED).with_message("\"<b>\"\r\n").with_cause("secret");
    let response = error.with_retry_after(Duration::from_millis(1001)).into_response();
    assert_eq!(
        (response.status().as_u16(), response.headers()["retry-after"].as_bytes()),
        (429, &b"2"[..])
    );
    let body = axum::body::to_bytes(response.into_body(), 1000).await.unwrap();
    assert_eq!(body, r#"{"error":{"code":3004,"message":"\"<b>\"\r\n; retry_after_ms=1001"}}"#);
}

#[cfg(feature = "ums")]
mod authorization {
    use super::*;
    use crate::harness::Log;
    use serde_json::json;
    use sovereign_envelope::UmsError;

    fn failure(code: &str) -> UmsError {
        let json = json!({ "code": code, "message": format!("about {code}"), "graphRequestId": "g-1\nforged", "target": null, "new": [] });
        serde_json::from_value(json).unwrap()
    }

    #[test]
    fn problem_details_are_read_too() {
        let problem = json!({
            "type": "about:blank", "title": "Forbidden", "status": 403, "detail": "Not for you",
            "errorCode": "AUTH_101", "errorId": "e-7", "code": 403,
        });
        let failure: UmsError = serde_json::from_value(problem).unwrap();
        assert_eq!(
            (failure.to_string(), failure.message.as_deref()),
            ("UMS AUTH_101 errorId=e-7".into(), Some("Not for you"))
        );
        assert_eq!(Error::from(failure).code().get(), 7101);
        assert!(serde_json::from_value::<UmsError>(json!({ "title": "Forbidden" })).is_err());
    }

    #[test]
    fn the_json_round_trips_with_or_without_optional_fields() {
        let full = json!({
            "code": "AUTH_101", "message": "m", "primitive": "RequiresScope", "target": "A.B", "graphRequestId": "g",
            "validUntil": "2026-01-01T00:00:00Z", "occurredAt": "2025-12-31T23:00:00+01:00",
        });
        for json in [full, json!({ "code": "NEW" })] {
            assert_eq!(json!(serde_json::from_value::<UmsError>(json.clone()).unwrap()), json);
        }
    }

    #[test]
    fn codes_map_as_the_catalog_says() {
        for (code, expected) in [
            ("AUTH_005", (2004, 403, Some(4005))),
            ("AUTH_010", (1002, 401, Some(4004))),
            ("AUTH_011", (7011, 503, None)),
            ("AUTH_101", (7101, 403, None)),
            ("AUTH_202", (7202, 401, None)),
            ("AUTH_205", (7205, 500, None)),
            ("AUTH_150", (7150, 403, None)),
            ("AUTH_1500", (9001, 500, None)),
            ("1005", (9001, 500, None)),
        ] {
            assert_eq!(summary(failure(code)), expected, "{code}");
        }
    }

    #[test]
    fn an_unknown_user_looks_like_a_wrong_password() {
        let [unknown, wrong] = ["AUTH_004", "AUTH_006"].map(|code| Error::from(failure(code)));
        assert_eq!(
            (unknown.to_wire(), unknown.http_status()),
            (wrong.to_wire(), wrong.http_status())
        );
        assert_eq!(wrong.code(), ErrorCode::INVALID_CREDENTIAL);
    }

    #[test]
    fn the_graph_request_id_reaches_the_log_as_text() {
        let (log, _capturing) = Log::capture();
        _ = Error::from(failure("AUTH_101")).into_response();
        assert!(log.text().contains(r"AUTH_101 graphRequestId=g-1\nforged"), "{}", log.text());
    }
}

#[cfg(all(feature = "postgres", feature = "full-checks"))]
mod postgres {
    use super::*;
    use crate::{
        client::Endpoint,
        frames::post,
        harness::{Log, no_login, service},
    };
    use sovereign_envelope::{ClientMessage, Connection, Handler, Server};
    use tokio_postgres::{Client, NoTls};

    struct Database(Client);

    impl Database {
        async fn connect() -> Self {
            let (client, connection) =
                tokio_postgres::connect(&service("TEST_POSTGRES"), NoTls).await.unwrap();
            tokio::spawn(connection);
            let function =
                "create function pg_temp.fail(m text, d text) returns void language plpgsql
                            as $$ begin raise exception using message = m, detail = d; end $$";
            client.batch_execute(function).await.unwrap();
            Self(client)
        }

        async fn raise(&self, message: &str, detail: &str) -> Result<(), Error> {
            self.0.execute("select pg_temp.fail($1, $2)", &[&message, &detail]).await?;
            Ok(())
        }
    }

    impl Handler for Database {
        type State = ();

        async fn on_message(
            &self,
            _: &mut Connection<()>,
            message: ClientMessage,
        ) -> Result<(), Error> {
            let ClientMessage::MessageSend(post) = message else { return Ok(()) };
            self.raise("from the function", &post.conversation_id).await
        }
    }

    #[tokio::test]
    #[ignore = "needs scripts/test-services"]
    async fn all_34_codes_arrive_as_released() {
        let database = Database::connect().await;
        let released = include_str!("../data/released-codes.txt")
            .lines()
            .filter(|line| line.starts_with("DB"));
        assert_eq!(released.clone().count(), 34);
        for fields in released.map(|line| line.split(' ').collect::<Vec<_>>()) {
            let error = database.raise("secret DB0001", fields[0]).await.unwrap_err();
            assert!(!error.to_json().contains("secret"));
            assert_eq!(
                summary(error),
                (fields[2].parse().unwrap(), fields[3].parse().unwrap(), None)
            );
        }
    }

    #[tokio::test]
    #[ignore = "needs scripts/test-services"]
    async fn anything_else_is_9002() {
        let (database, hidden) =
            (Database::connect().await, Error::new(ErrorCode::DATABASE_ERROR).to_wire());
        assert_eq!(database.raise("DB0204", "").await.unwrap_err().to_wire(), hidden);
        assert_eq!(database.raise("m", "see DB0204").await.unwrap_err().to_wire(), hidden);
        for sql in [
            "select * from \"DB0204\"",
            "select pg_terminate_backend(pg_backend_pid())",
            "select 1",
        ] {
            assert_eq!(
                Error::from(database.0.batch_execute(sql).await.unwrap_err()).to_wire(),
                hidden
            );
        }
    }

    #[tokio::test]
    #[ignore = "needs scripts/test-services"]
    async fn the_cause_has_names_and_never_a_value() {
        let database = Database::connect().await;
        let duplicate = "create temp table tokens (t text primary key); insert into tokens values ('secret'), ('secret')";
        for (sql, names) in [
            ("select 'secret'::uuid", "22P02 (the detail is no known code) routine=string_to_uuid"),
            (duplicate, "table=tokens constraint=tokens_pkey"),
        ] {
            let error = Error::from(database.0.batch_execute(sql).await.unwrap_err());
            assert!(
                !format!("{error:?}").contains("secret") && format!("{error:?}").contains(names),
                "{error:?}"
            );
        }
    }

    #[tokio::test]
    #[ignore = "needs scripts/test-services"]
    async fn an_exception_reaches_a_websocket_client() {
        let (log, _capturing) = Log::capture();
        let server = Server::new(no_login().build().unwrap(), Database::connect().await);
        let tcp = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let endpoint = Endpoint { address: tcp.local_addr().unwrap(), tls: None };
        tokio::spawn(async move { server.serve(tcp).await });
        let mut client = endpoint.connect().await;
        for (detail, code) in [("DB0204", 4002), ("Failing row contains (ciphertext)", 9002)] {
            client.send(&post("r", detail)).await;
            client.error(code, "r").await;
        }
        client.alive().await;
        let log = log.text();
        assert!(
            log.contains("SQLSTATE P0001 (DB0204)")
                && !log.contains("from the function")
                && !log.contains("ciphertext"),
            "{log}"
        );
    }
}

#[test]
fn an_entry_that_no_catalog_would_allow_is_harmless() {
    let changed = |code: i32, change: fn(&mut Entry)| {
        let mut entry = *ErrorCode::new(code).entry().unwrap();
        change(&mut entry);
        Error::from(entry)
    };
    assert_eq!(summary(changed(1005, |entry| entry.close_code = None)), (1005, 401, Some(4004)));
    assert_eq!(summary(changed(4001, |entry| entry.http_status = 101)), (4001, 500, None));
    assert_eq!(changed(4001, |entry| entry.code = ErrorCode::new(0)).code().get(), 9001);
    assert!(!changed(9001, |entry| entry.message = "secret").to_json().contains("secret"));
    assert!(!changed(4001, |entry| entry.message = "").message().is_empty());
    assert_eq!(changed(4001, |entry| entry.message = "x".repeat(9999).leak()).message().len(), 512);
}

#[test]
fn a_sanction_with_bad_input_is_a_400() {
    use sovereign_envelope::SanctionError::{BadDuration, ExemptAddress, NotStored};
    let statuses = [BadDuration, ExemptAddress, NotStored(String::new())]
        .map(|failure| Error::from(failure).http_status());
    assert_eq!(statuses, [400, 400, 500]);
}
