//! The HTTP routes.

use crate::{
    Failure,
    echo::Echo,
    export::{Format, export},
    flags::ServeFlags,
    login::LoginMode,
};
use axum::{
    Router,
    body::Bytes,
    http::{
        StatusCode,
        header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS},
    },
    routing::get,
};
use metrics_exporter_prometheus::PrometheusBuilder;
use sovereign_envelope::{Error, ErrorCode, Server};
use std::time::Duration;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

const HANDLER_SECONDS: [f64; 7] = [0.000_01, 0.000_1, 0.001, 0.01, 0.1, 1.0, 10.0];
/// The recorder keeps every sample until its upkeep runs, and a long upkeep would hold up a worker.
const UPKEEP_INTERVAL: Duration = Duration::from_millis(50);

pub fn base(server: &Server<Echo>) -> Router {
    let not_found = async || {
        (
            StatusCode::NOT_FOUND,
            Error::new(ErrorCode::INVALID_ENVELOPE).with_message("The WebSocket is at /ws"),
        )
    };
    Router::new()
        .route_service("/ws", server.service())
        .route("/healthz", get("ok\n"))
        .fallback(not_found)
}

/// Installs the recorder, so call it before making the server.
pub fn metrics() -> Result<Router, Failure> {
    let recorder = PrometheusBuilder::new().set_buckets(&HANDLER_SECONDS)?.install_recorder()?;
    let upkeep = recorder.clone();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(UPKEEP_INTERVAL).await;
            upkeep.run_upkeep();
        }
    });
    let page = async move || {
        ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], recorder.render())
    };
    Ok(Router::new().route("/metrics", get(page)))
}

pub fn playground(flags: &ServeFlags) -> Router {
    const SCRIPT: &str = "text/javascript; charset=utf-8";
    const JSON: &str = "application/json";
    let limits = serde_json::json!({ "burst": flags.burst, "max_envelope_bytes": flags.max_envelope_bytes, "login_required": flags.login == LoginMode::Any });
    let files: [(_, _, Bytes); _] = [
        ("/", "text/html; charset=utf-8", include_str!("playground/index.html").into()),
        (
            "/playground/style.css",
            "text/css; charset=utf-8",
            include_str!("playground/style.css").into(),
        ),
        ("/playground/icon.svg", "image/svg+xml", include_str!("playground/icon.svg").into()),
        ("/playground/app.js", SCRIPT, include_str!("playground/app.js").into()),
        ("/playground/timeline.js", SCRIPT, include_str!("playground/timeline.js").into()),
        ("/playground/wire.js", SCRIPT, include_str!("playground/wire.js").into()),
        (
            "/playground/schema.json",
            JSON,
            include_str!(concat!(env!("OUT_DIR"), "/schema.json")).into(),
        ),
        ("/playground/catalog.json", JSON, export(Format::Json).into()),
        ("/playground/limits.json", JSON, limits.to_string().into()),
    ];
    files.into_iter().fold(Router::new(), |router, (path, media_type, body)| {
        let headers = [
            (CONTENT_TYPE, media_type),
            (CONTENT_SECURITY_POLICY, POLICY),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (CACHE_CONTROL, "no-cache"),
        ];
        router.route(path, get((headers, body)))
    })
}
