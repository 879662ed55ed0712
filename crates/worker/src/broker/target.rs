//! A call's URL: what the agent asked for, and what the upstream is asked.

use super::bad_request;
use crate::{decision::errand::Errand, denial::Denial, mask::RESERVED};
use agentkeys_client::api::{Auth, Binding, Code};
use agentkeys_client::rules::may_escape;
use axum::http::{Method, Uri};
use percent_encoding::percent_decode_str;

/// What the path of every call begins with.
pub const PREFIX: &str = "/v1/use/";

/// Whether a pair of a query could be read as the parameter `name`.
fn sets(pair: &str, name: &str) -> bool {
    pair.split(';').any(|part| {
        let key = percent_decode_str(part.split('=').next().unwrap_or(part)).decode_utf8_lossy();
        key.split('[').next().is_some_and(|key| key.trim().eq_ignore_ascii_case(name))
    })
}

/// A call's service, still encoded, and its path.
fn split(uri: &Uri) -> (&str, &str) {
    let rest = uri.path().strip_prefix(PREFIX).unwrap_or_default();
    rest.split_at(rest.find('/').unwrap_or(rest.len()))
}

/// What a call's first line asks for, however bad it is.
pub fn errand(method: &Method, uri: &Uri) -> Errand {
    let (service, path) = split(uri);
    Errand {
        service: percent_decode_str(service).decode_utf8_lossy().into(),
        methods: vec![method.as_str().to_ascii_uppercase()],
        path: path.into(),
        query: uri.query().filter(|_| method == Method::GET).map(String::from),
        ..Errand::default()
    }
}

pub struct Target<'a> {
    pub service: String,
    /// Empty, or from its slash on. It is passed on byte for byte.
    pub path: &'a str,
    query: Option<&'a str>,
}

impl<'a> Target<'a> {
    /// Refuses a path that any server could take to lead out of the bound one.
    pub fn parse(uri: &'a Uri) -> Result<Self, Denial> {
        let (service, path) = split(uri);
        let service = percent_decode_str(service).decode_utf8();
        let service = service.map_err(|_| bad_request("The service's name is not UTF-8."))?;
        if service.is_empty() {
            return Err(Denial::new(Code::NotFound, "The route is /v1/use/{service}/{path}."));
        }
        if may_escape(path) {
            return Err(bad_request(
                "The path could lead out of the bound one: it has a dot segment, a backslash, a NUL or an encoding that hides one.",
            ));
        }
        Ok(Self { service: service.into(), path, query: uri.query() })
    }

    /// The upstream's URL, with the secret in it if that is where it goes.
    pub fn at(&self, binding: &Binding, secret: &str, token: &str) -> Result<Uri, Denial> {
        let mut url = zeroize::Zeroizing::new([&*binding.upstream, self.path].concat());
        if let Auth::Query(name) = &binding.auth {
            url.push('?');
            let pairs = self.query.iter().filter(|all| !all.is_empty()).flat_map(|q| q.split('&'));
            url.extend(pairs.filter(|pair| !sets(pair, name)).flat_map(|pair| [pair, "&"]));
            url.extend([name, "="]);
            url.extend(percent_encoding::utf8_percent_encode(secret, RESERVED));
        } else if let Some(query) = self.query {
            url.extend(["?", query]);
        }
        if url.contains(token) {
            return Err(bad_request(
                "The URL holds the session's token, which must not go upstream.",
            ));
        }
        Uri::try_from(url.as_str())
            .map_err(|error| bad_request(format!("The URL cannot be sent: {error}.")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use agentkeys_fuzz::{mutate, mutations, seeded};
    use proptest::prelude::*;

    fn parse(rest: &str) -> Result<Target<'static>, Denial> {
        Target::parse(Box::leak(Box::new(format!("{PREFIX}mail{rest}").parse().unwrap())))
    }

    #[test]
    fn no_spelling_of_a_dot_segment_passes() {
        let paths = r"/.. /. /a/../b /%2e%2E/b /.%2e /%252e%252e/b /..%2fb /a%2F..%2Fb /..%5cb /a\b
            /..;x/b /..%3bx/b /..%20/b /.%09./b /..%00 /%c0%ae%c0%ae/b /%e0%80%ae /%u002e%u002E/b
            /%ef%bc%8e%ef%bc%8e/b /..%3fx /%25252525252e";
        for path in paths.split_whitespace() {
            assert!(parse(path).is_err(), "{path}");
        }
    }

    #[test]
    fn any_other_url_goes_on_byte_for_byte_under_the_base() {
        let binding = Binding::new("https://a.example/v1/", Auth::Bearer).unwrap();
        let rests = "/ ?a //b.example/c /@b.example /a%2Fb/ /.well-known/a..b /caf%E9 /100% /a?b=../%2e&&c=+";
        for rest in rests.split(' ').chain([""]) {
            let url = parse(rest).unwrap().at(&binding, "secret", "token").unwrap();
            assert_eq!(url.to_string(), format!("https://a.example/v1{rest}"));
        }
    }

    #[test]
    fn a_secret_in_the_query_replaces_the_agents_own() {
        let binding = Binding::new("https://a.example", Auth::Query("key".into())).unwrap();
        let at = |rest| parse(rest).unwrap().at(&binding, "a&b c", "token");
        let url = at("/x?key=token&a=1&%6bEY=2&key[]=3&b;key=4&keys=5").unwrap();
        assert_eq!(url.query(), Some("a=1&keys=5&key=a%26b%20c"));
        assert!(at("/x?other=token").is_err());
    }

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
    }
}
