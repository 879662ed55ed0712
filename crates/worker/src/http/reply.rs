//! Writing an answer: JSON that no cache keeps, with the IETF `RateLimit` fields.

use crate::denial::{Denial, Gauge, describe};
use axum::http::{HeaderName, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};

const RATE_LIMIT: HeaderName = HeaderName::from_static("ratelimit");
const RATE_LIMIT_POLICY: HeaderName = HeaderName::from_static("ratelimit-policy");

pub fn json(body: &impl serde::Serialize, gauge: Option<Gauge>) -> Response {
    let mut response = axum::Json(body).into_response();
    let headers = response.headers_mut();
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if let Some(Gauge { name, limit, window_secs, remaining, reset_secs }) = gauge {
        let policy = format!("\"{name}\";q={limit};w={window_secs}");
        let state = format!("\"{name}\";r={remaining};t={reset_secs}");
        for (name, value) in [(RATE_LIMIT_POLICY, policy), (RATE_LIMIT, state)] {
            if let Ok(value) = HeaderValue::try_from(value) {
                headers.insert(name, value);
            }
        }
    }
    response
}

impl IntoResponse for Denial {
    fn into_response(self) -> Response {
        let mut response = json(&self.refusal, self.gauge);
        let status = StatusCode::from_u16(describe(self.code()).0)
            .unwrap_or(StatusCode::SERVICE_UNAVAILABLE);
        *response.status_mut() = status;
        if let Some(secs) = self.refusal.retry_after_secs {
            response.headers_mut().insert(header::RETRY_AFTER, secs.into());
        }
        if status == StatusCode::UNAUTHORIZED {
            response
                .headers_mut()
                .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}
