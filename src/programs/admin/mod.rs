//! The admin address: a JSON API, the metrics, and a page.

mod actions;
mod bans;
mod connections;
mod guard;
mod history;
mod records;
mod status;
mod users;

pub(super) use guard::Guard;
pub(super) use records::{Records, Search};

use super::process::{metrics::Metrics, page, problems::Problems};
use crate::{Error, ErrorCode, Hub};
use actions::Action;
use axum::{
    Router,
    body::to_bytes,
    extract::Request,
    response::{IntoResponse, Response},
    routing::get,
};
use history::History;
use http::{
    HeaderValue, Method, StatusCode,
    header::{ALLOW, CACHE_CONTROL},
};
use serde_json::Value;
use std::{borrow::Cow, sync::Arc, time::SystemTime};

const MAX_BODY_BYTES: usize = 128 * 1024;
/// The most rows in one answer.
const PAGE: usize = 1000;
const SCRIPT: &str = "text/javascript; charset=utf-8";
/// They hold no data, so they need no token.
const FILES: [(&str, &str, &str); 9] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
    ("/actions.js", SCRIPT, include_str!("page/actions.js")),
    ("/api.js", SCRIPT, include_str!("page/api.js")),
    ("/app.js", SCRIPT, include_str!("page/app.js")),
    ("/charts.js", SCRIPT, include_str!("page/charts.js")),
    ("/rows.js", SCRIPT, include_str!("page/rows.js")),
    ("/view.js", SCRIPT, include_str!("page/view.js")),
    ("/icon.svg", "image/svg+xml", include_str!("../echo/playground/icon.svg")),
];

struct Admin<R> {
    hub: Hub,
    guard: Arc<Guard>,
    metrics: Metrics,
    problems: Problems,
    records: Arc<R>,
    history: Arc<History>,
}

#[derive(Clone, Copy)]
enum Route {
    /// Its other methods end here.
    File,
    Metrics,
    Status,
    Connections,
    Users,
    Act(Action),
}

pub(super) fn routes(
    hub: Hub,
    guard: Arc<Guard>,
    metrics: Metrics,
    problems: Problems,
    records: Arc<impl Records>,
) -> Router {
    let history = History::start(hub.clone(), metrics.clone());
    let admin = Arc::new(Admin { hub, guard, metrics, problems, records, history });
    let api = async move |request: Request| {
        let mut response = admin.answer(request).await.into_response();
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        response
    };
    let pages = FILES.into_iter().fold(Router::new(), |router, (path, media_type, body)| {
        router.route(path, get(page::answer(media_type, body)))
    });
    pages.method_not_allowed_fallback(api.clone()).fallback(api)
}

impl Route {
    fn at(path: &str) -> Option<Self> {
        Some(match path {
            "/metrics" => Self::Metrics,
            "/api/status" => Self::Status,
            "/api/connections" => Self::Connections,
            "/api/users" => Self::Users,
            _ if FILES.iter().any(|(file, ..)| *file == path) => Self::File,
            _ => Self::Act(Action::named(path.strip_prefix("/api/")?)?),
        })
    }
}

impl<R: Records> Admin<R> {
    async fn answer(&self, request: Request) -> Result<Response, Error> {
        let (request, body) = request.into_parts();
        self.guard.check(&request.headers)?;
        let Some(route) = Route::at(request.uri.path()) else {
            return Ok(not_found("There is no such route"));
        };
        let query = request.uri.query().unwrap_or_default();
        let answer = match (route, &request.method) {
            (Route::Metrics, &Method::GET | &Method::HEAD) => {
                return Ok(self.metrics.page().into_response());
            }
            (Route::Status, &Method::GET | &Method::HEAD) => self.status(),
            (Route::Connections, &Method::GET | &Method::HEAD) => self.connections(query)?,
            (Route::Users, &Method::GET | &Method::HEAD) => self.users(query).await?,
            (Route::Act(action), &Method::POST) => {
                let body = to_bytes(body, MAX_BODY_BYTES)
                    .await
                    .map_err(|_| ErrorCode::MESSAGE_TOO_LARGE)?;
                match self.carry_out(action, &body).await? {
                    Some(answer) => answer,
                    None => return Ok(not_found("That connection has ended already")),
                }
            }
            (Route::Act(_), _) => return Ok(wrong_method("POST")),
            _ => return Ok(wrong_method("GET, HEAD")),
        };
        Ok(page::answer("application/json", answer.to_string()).into_response())
    }
}

fn malformed(why: impl Into<String>) -> Error {
    Error::new(ErrorCode::MALFORMED_MESSAGE).with_message(why.into())
}

fn not_found(why: &str) -> Response {
    (StatusCode::NOT_FOUND, malformed(why)).into_response()
}

fn wrong_method(allowed: &'static str) -> Response {
    (
        StatusCode::METHOD_NOT_ALLOWED,
        [(ALLOW, allowed)],
        malformed(format!("This route takes {allowed}")),
    )
        .into_response()
}

/// The values of the parameters with these names. Any other is a mistake.
fn parameters<'a, const N: usize>(
    query: &'a str,
    names: [&str; N],
) -> Result<[Option<Cow<'a, str>>; N], Error> {
    let mut values = [const { None }; N];
    for (name, value) in form_urlencoded::parse(query.as_bytes()) {
        let index = names.iter().position(|known| *known == name);
        values[index
            .ok_or_else(|| malformed(format!("The parameters are: {}", names.join(", "))))?] =
            Some(value);
    }
    Ok(values)
}

/// In RFC 3339's form, whose last year is 9999.
pub(super) fn date(time: SystemTime) -> Value {
    let mut text = String::new();
    match std::fmt::write(
        &mut text,
        format_args!("{}", humantime::format_rfc3339_seconds(time.max(SystemTime::UNIX_EPOCH))),
    ) {
        Ok(()) => text.into(),
        Err(_) => Value::Null,
    }
}
