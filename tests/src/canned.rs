//! A stand-in for a worker or an auditor that the real ones cannot play, such as a later release.

use serde_json::Value;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

/// Answers every GET with `body` until the test ends. Returns its URL.
pub fn canned(body: &Value) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").expect("a free port");
    let url = format!("http://{}", listener.local_addr().expect("an address"));
    let answer = format!("HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n{body}");
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let mut head = BufReader::new(&stream).lines().map_while(Result::ok);
            if head.any(|line| line.is_empty()) {
                let _ = stream.write_all(answer.as_bytes());
            }
        }
    });
    url
}
