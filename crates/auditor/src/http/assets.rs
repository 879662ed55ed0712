//! The dashboard's files, and the headers that keep it from loading any others.

use axum::{http::HeaderValue, response::Response};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

macro_rules! assets {
    ($($kind:literal: $($file:literal)*;)*) => {
        &[$($(($file, concat!($kind, "; charset=utf-8"), include_str!(concat!("../../assets/", $file))),)*)*]
    };
}

/// Each file's name, media type and text.
pub(super) const ASSETS: &[(&str, &str, &str)] = assets! {
    "text/html": "index.html";
    "text/css": "style.css";
    "text/plain": "manual.txt";
    "image/svg+xml": "icon.svg";
    "text/javascript": "accounts.js" "api.js" "app.js" "cards.js" "chart.js" "dom.js" "figures.js"
        "overview.js" "redraw.js" "rows.js" "worker.js";
};

pub(super) async fn harden(mut response: Response) -> Response {
    for (name, value) in [
        ("content-security-policy", POLICY),
        ("x-content-type-options", "nosniff"),
        ("referrer-policy", "no-referrer"),
        ("cache-control", "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
