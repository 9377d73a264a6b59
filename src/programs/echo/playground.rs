//! The playground's files.

use super::export::{Format, export};
use crate::Config;
use axum::{
    Router,
    body::Bytes,
    http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS},
    routing::get,
};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

pub fn routes(config: &Config) -> Router {
    const SCRIPT: &str = "text/javascript; charset=utf-8";
    const JSON: &str = "application/json";
    let limits = serde_json::json!({
        "burst": config.rate().burst(),
        "max_envelope_bytes": config.max_envelope_bytes(),
        "login_required": config.login_required(),
    });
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
