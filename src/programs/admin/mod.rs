//! The admin address: a JSON API, the metrics, and a page.

mod actions;
mod guard;
mod status;

pub(super) use guard::Guard;

use super::process::{metrics::Metrics, page};
use crate::{Error, ErrorCode, Hub};
use axum::{
    Router,
    body::to_bytes,
    extract::Request,
    response::{IntoResponse, Response},
    routing::get,
};
use http::{HeaderValue, Method, StatusCode, header::CACHE_CONTROL};
use status::History;
use std::sync::Arc;

const MAX_BODY_BYTES: usize = 128 * 1024;

struct Admin {
    hub: Hub,
    guard: Guard,
    metrics: Metrics,
    history: Arc<History>,
}

pub(super) fn routes(hub: Hub, guard: Guard, metrics: Metrics) -> Router {
    const SCRIPT: &str = "text/javascript; charset=utf-8";
    let files = [
        ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
        ("/style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
        ("/app.js", SCRIPT, include_str!("page/app.js")),
        ("/charts.js", SCRIPT, include_str!("page/charts.js")),
        ("/icon.svg", "image/svg+xml", include_str!("../echo/playground/icon.svg")),
    ];
    let history = History::start(hub.clone(), metrics.clone());
    let admin = Arc::new(Admin { hub, guard, metrics, history });
    let api = async move |request: Request| {
        let mut response = admin.answer(request).await.into_response();
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        response
    };
    let pages = files.into_iter().fold(Router::new(), |router, (path, media_type, body)| {
        router.route(path, get(page::answer(media_type, body)))
    });
    pages.method_not_allowed_fallback(api.clone()).fallback(api)
}

impl Admin {
    async fn answer(&self, request: Request) -> Result<Response, Error> {
        let (request, body) = request.into_parts();
        self.guard.check(&request.headers)?;
        let answer = match (&request.method, request.uri.path()) {
            (&Method::GET, "/metrics") => return Ok(self.metrics.page().into_response()),
            (&Method::GET, "/api/status") => Some(self.status()),
            (&Method::GET, "/api/connections") => Some(self.connections(request.uri.query())?),
            (&Method::POST, path) => {
                let body = to_bytes(body, MAX_BODY_BYTES)
                    .await
                    .map_err(|_| ErrorCode::MESSAGE_TOO_LARGE)?;
                actions::carry_out(&self.hub, path, &body).await?
            }
            _ => None,
        };
        Ok(match answer {
            Some(json) => page::answer("application/json", json.to_string()).into_response(),
            None => (StatusCode::NOT_FOUND, malformed("There is no such route or connection"))
                .into_response(),
        })
    }
}

fn malformed(why: impl Into<String>) -> Error {
    Error::new(ErrorCode::MALFORMED_MESSAGE).with_message(why.into())
}
