//! The broker's parsers, on damaged copies of good inputs.

use super::usage::{Document, Report};
use super::{PREFIX, events::Events, model, target::Target};
use agentkeys_client::api::{Auth, Binding};
use agentkeys_fuzz::{mutate, mutations, seeded};
use axum::http::HeaderMap;
use bytes::Bytes;
use proptest::prelude::*;
use serde_json::Value;

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn a_url_that_passes_is_under_the_base_once_it_is_normalised(changes in mutations()) {
        let rest = mutate(b"/a/..x/%2e%2ex/x../.%2ex/..x/b?c=/../d", &changes);
        let uri = [PREFIX.as_bytes(), b"mail", &rest].concat().try_into();
        let Ok(Ok(target)) = uri.as_ref().map(Target::parse) else { return Ok(()) };
        let base = Binding::new("https://a.example/base", Auth::Bearer).unwrap();
        let url = target.at(&base, "secret", "token").unwrap();
        let Ok(normal) = Binding::new(url.to_string().split('?').next().unwrap(), Auth::Bearer) else { return Ok(()) };
        prop_assert!((normal.upstream + "/").starts_with("https://a.example/base/"));
    }

    #[test]
    fn a_stream_that_passes_asks_for_its_usage(changes in mutations()) {
        let good = br#"{"stream":true,"stream_options":{"include_usage":false},"messages":[{"role":"user","content":"a"}]}"#;
        let body = mutate(good, &changes);
        let Ok(Some(call)) = model::read(("", "completions"), &HeaderMap::new(), &body) else { return Ok(()) };
        prop_assert!(call.estimate.least > 0);
        if serde_json::from_slice::<Value>(&body).is_ok_and(|sent| sent["stream"] == true) {
            let sent: Value = serde_json::from_slice(call.asking_usage.as_deref().unwrap_or(&body)).unwrap();
            prop_assert_eq!(&sent["stream_options"]["include_usage"], true);
        }
    }

    #[test]
    fn an_answer_costs_the_same_however_it_is_cut(changes in mutations(), size in 1..40usize) {
        let answer = mutate(b": a\n\ndata: {\"choices\":[],\"usage\":{\"total_tokens\":12}}\n\n", &changes);
        let read = |size| {
            let (mut events, mut document) = (Events::new(true), Document::default());
            let [mut streamed, mut whole] = [Report::default(); 2];
            for chunk in answer.chunks(size) {
                events.read(Bytes::copy_from_slice(chunk), &mut streamed);
                document.read(chunk, &mut whole);
            }
            events.end(&mut streamed);
            [streamed, whole].map(|report| (report.usage.tokens(), report.is_final))
        };
        prop_assert_eq!(read(size), read(usize::MAX));
    }
}
