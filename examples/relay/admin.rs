//! The HTTP routes. Each admin route changes the store first, and then tells the hub.

use super::{handler::Relay, store::Store};
use axum::{
    Router,
    extract::{Path, Request, State},
    http::{StatusCode, header::AUTHORIZATION},
    middleware::map_request_with_state,
    routing::post,
};
use sovereign_envelope::{Error, ErrorCode, Hub, Server};

type Context = State<(Store, Hub)>;

pub fn routes(server: &Server<Relay>, store: Store) -> Router {
    Router::new()
        .route("/admin/sessions/{session}/revoke", post(revoke))
        .route("/admin/users/{user}/disable", post(disable))
        .route("/admin/users/{user}/enable", post(enable))
        .route_layer(map_request_with_state(store.clone(), require_admin))
        .with_state((store, server.hub().clone()))
}

async fn require_admin(State(store): State<Store>, request: Request) -> Result<Request, Error> {
    let token = request
        .headers()
        .get(AUTHORIZATION)
        .and_then(|value| value.to_str().ok()?.strip_prefix("Bearer "));
    let session = store.session_of(token.ok_or(ErrorCode::INVALID_CREDENTIAL)?)?;
    if store.is_admin(&session.user) { Ok(request) } else { Err(ErrorCode::NOT_ADMIN.into()) }
}

async fn revoke(
    State((store, hub)): Context,
    Path(session): Path<String>,
) -> Result<StatusCode, Error> {
    store.revoke(&(&session).into());
    hub.revoke_session(session).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn disable(
    State((store, hub)): Context,
    Path(user): Path<String>,
) -> Result<StatusCode, Error> {
    store.set_disabled(&(&user).into(), true)?;
    hub.disable_account(user).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn enable(
    State((store, hub)): Context,
    Path(user): Path<String>,
) -> Result<StatusCode, Error> {
    store.set_disabled(&(&user).into(), false)?;
    hub.enable_account(user).await?;
    Ok(StatusCode::NO_CONTENT)
}
