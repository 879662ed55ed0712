use super::{Connector, Proxies, cause, client, origin};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tower::ServiceExt;

fn proxies(variables: &[(&str, &str)]) -> Proxies {
    Proxies::read(|name| variables.iter().find(|it| it.0 == name).map(|it| it.1.into()))
}

/// The proxy on the way to a URL, or nothing. No connection is made.
fn way(variables: &[(&str, &str)], url: &str) -> String {
    let proxy = proxies(variables).to(&origin(url).unwrap()).unwrap();
    proxy.map(|proxy| proxy.uri().to_string()).unwrap_or_default()
}

#[test]
fn only_tls_goes_through_a_proxy_and_the_lower_case_wins() {
    let both = [("HTTPS_PROXY", "upper:1"), ("https_proxy", "lower:1"), ("http_proxy", "plain:1")];
    let ways = ["https://a", "WSS://a", "http://a", "ws://a"].map(|url| way(&both, url));
    assert_eq!(ways, ["http://lower:1/", "http://lower:1/", "", ""]);
    assert_eq!(way(&[both[0], ("https_proxy", " ")], "https://a"), "http://upper:1/");
    assert_eq!(way(&[("HTTPS_PROXY", " \"HTTPS://P:1/\"\r")], "https://a"), "https://p:1/");
    assert_eq!(way(&[both[2], ("ALL_PROXY", "all:1")], "https://a"), "");
}

#[test]
fn no_proxy_takes_names_with_their_subdomains_addresses_networks_and_a_star() {
    let is_direct = |list: &str, host: &str| {
        way(&[("HTTPS_PROXY", "p:1"), ("NO_PROXY", list)], &format!("https://{host}")).is_empty()
    };
    let list = "A.example, .b.example *.c.example,,d.example.,10.1.0.0/16,127.0.0.1,[::1]";
    for host in "a.example x.a.example b.example x.c.example d.example:8 10.1.2.3 [::1]".split(' ')
    {
        assert!(is_direct(list, host), "{host}");
    }
    for host in ["xa.example", "a.example.org", "10.2.0.0", "127.0.0.2", "localhost"] {
        assert!(!is_direct(list, host) && !is_direct("", host) && is_direct("*", host), "{host}");
    }
}

#[test]
fn a_password_may_hold_any_character_encoded_or_not() {
    for url in ["http://d\\me:1/@#?: x@p:1", "d%5Cme:1%2F%40%23%3F%3A%20x@p:1"] {
        let proxy = proxies(&[("HTTPS_PROXY", url)]).to(&origin("https://a").unwrap());
        let proxy = proxy.unwrap().unwrap();
        assert_eq!(proxy.uri(), "http://p:1/");
        assert_eq!(proxy.login().unwrap(), "Basic ZFxtZToxL0AjPzogeA==");
    }
}

#[test]
fn a_malformed_proxy_stops_what_would_use_it_and_is_not_quoted() {
    for url in ["socks5://me:hunter2@p:1", "http://me:hunter2", "me:hunter2@", "hunter2 p"] {
        let proxies = proxies(&[("https_proxy", url), ("no_proxy", "listed")]);
        let said = proxies.to(&origin("https://a").unwrap()).err().unwrap().to_string();
        assert!(said.starts_with("https_proxy ") && !said.contains("hunter2"), "{said}");
        for url in ["https://listed", "http://a"] {
            assert!(matches!(proxies.to(&origin(url).unwrap()), Ok(None)));
        }
    }
}

/// A proxy that gives every request this answer, and keeps the connection open. With none, it is down.
async fn proxy(answer: Option<&'static str>) -> String {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let place = socket.local_addr().unwrap().to_string();
    let serve = async |listener: TcpListener, answer: &str| {
        let mut open = Vec::new();
        while let Ok((stream, _)) = listener.accept().await {
            let (mut stream, mut head) = (BufReader::new(stream), String::new());
            while !head.ends_with("\r\n\r\n") && stream.read_line(&mut head).await.unwrap() > 0 {}
            stream.write_all(answer.as_bytes()).await.unwrap();
            open.push(stream);
        }
    };
    match answer {
        Some(answer) => tokio::spawn(serve(socket.listen(8).unwrap(), answer)),
        None => tokio::spawn(async move {
            let _reserved = socket;
            std::future::pending().await
        }),
    };
    place
}

#[tokio::test]
async fn a_proxy_that_fails_is_named_as_the_cause_without_its_password() {
    let cases = [
        ("", Some("HTTP/1.1 407 No\r\n\r\n"), "wants a user and password"),
        ("me:hunter2@", Some("HTTP/1.1 407 No\r\n\r\n"), "refused the user and password"),
        ("me:hunter2@", Some("HTTP/1.1 403 No\r\n\r\n"), "refused to connect there"),
        ("me:hunter2@", Some(""), "made no connection in 8 seconds"),
        ("me:hunter2@", None, "cannot be reached"),
    ];
    let check = async |(login, answer, fault): (&str, _, &str)| {
        let place = proxy(answer).await;
        let url = format!("https://{place}");
        let proxies = proxies(&[("HTTPS_PROXY", &format!("http://{login}{place}"))]);
        let (by_reqwest, by_hyper) = tokio::join!(
            client(&url, &proxies).unwrap().get(&url).send(),
            Connector::new(proxies.clone()).oneshot(origin(&url).unwrap()),
        );
        for said in [cause(by_reqwest.unwrap_err()), by_hyper.unwrap_err().to_string()] {
            assert!(said.contains(&format!("the proxy at {place} {fault}")), "{said}");
            assert!(!said.contains("hunter2"), "{said}");
        }
    };
    futures::future::join_all(cases.map(check)).await;
}
