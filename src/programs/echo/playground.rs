//! The playground's files.

use super::export::{Format, export};
use crate::Hub;
use crate::programs::process::page;
use axum::{Router, body::Bytes, routing::get};

pub fn routes(hub: Hub, is_relay: bool) -> Router {
    const SCRIPT: &str = "text/javascript; charset=utf-8";
    const JSON: &str = "application/json";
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
    ];
    let limits = async move || {
        let config = hub.current_config();
        let limits = serde_json::json!({
            "burst": config.rate().burst(),
            "max_envelope_bytes": config.max_envelope_bytes(),
            "pace_ms": config.pace().map_or(0, |pace| pace.as_millis() as u64),
            "is_relay": is_relay,
            "login_required": config.login_required(),
        });
        page::answer(JSON, limits.to_string())
    };
    let router = Router::new().route("/playground/limits.json", get(limits));
    files.into_iter().fold(router, |router, (path, media_type, body)| {
        router.route(path, get(page::answer(media_type, body)))
    })
}
