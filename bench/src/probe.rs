//! One connection that repeats one read. It does so little that it times the worker and not itself,
//! however this program is built.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Instant;

pub struct Probe {
    stream: BufReader<TcpStream>,
    request: String,
}

impl Probe {
    pub fn open(url: &str, path: &str, token: &str) -> Self {
        let host = url.trim_start_matches("http://");
        let stream = TcpStream::connect(host).expect("a worker that listens");
        stream.set_nodelay(true).expect("a socket");
        let request =
            format!("GET {path} HTTP/1.1\r\nHost: {host}\r\nAuthorization: Bearer {token}\r\n\r\n");
        Self { stream: BufReader::new(stream), request }
    }

    /// The milliseconds that a read took, and its body. It must be served.
    pub fn read(&mut self) -> (f64, String) {
        let (began, mut head) = (Instant::now(), String::new());
        self.stream.get_mut().write_all(self.request.as_bytes()).expect("an open connection");
        while !head.ends_with("\r\n\r\n") {
            assert!(self.stream.read_line(&mut head).expect("an answer") > 0, "the worker hung up");
        }
        let length =
            head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let mut body = vec![0; length.expect("an answer with a length")];
        self.stream.read_exact(&mut body).expect("a whole answer");
        let (millis, body) = (began.elapsed().as_secs_f64() * 1e3, String::from_utf8_lossy(&body));
        assert!(head.starts_with("HTTP/1.1 200"), "a read was refused: {body}");
        (millis, body.into_owned())
    }
}
