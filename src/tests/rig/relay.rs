//! Lets the simulator take the keys in a recorded database, whose signatures are an earlier simulator's.

use std::net::SocketAddr;

use actix_web::{App, HttpRequest, HttpResponse, HttpServer, web};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use regex::{Captures, Regex};

/// Starts a relay that signs each key anew. Gives the settings that send the service's keys through it.
pub fn signing_relay(simulator: SocketAddr) -> String {
    let server = HttpServer::new(move || {
        let handler = move |request, body| pass_on(simulator, request, body);
        App::new().default_service(web::to(handler))
    });
    let server = server.workers(1).disable_signals();
    let server = server.bind("127.0.0.1:0").unwrap();
    let address = server.addrs()[0];
    tokio::spawn(server.run());
    format!(
        "microsoft.purchase_url = 'http://{address}/purchase'
         microsoft.collections_url = 'http://{address}/collections'\n"
    )
}

async fn pass_on(simulator: SocketAddr, request: HttpRequest, body: String) -> HttpResponse {
    let key = Regex::new("eyJ[-_0-9A-Za-z]+[.]([-_0-9A-Za-z]+)[.][-_0-9A-Za-z]+").unwrap();
    let body = key.replace_all(&body, |found: &Captures| {
        let claims = BASE64_URL_SAFE_NO_PAD.decode(&found[1]).unwrap();
        crate::simulator::sign(&serde_json::from_slice(&claims).unwrap())
    });

    let method = request.method().as_str().parse().unwrap();
    let url = format!("http://{simulator}{}", request.uri());
    let mut onward = super::http::client().request(method, url);
    for (name, value) in request.headers() {
        if name != "content-length" {
            onward = onward.header(name.as_str(), value.as_bytes());
        }
    }
    let reply = onward.body(body.into_owned()).send().await.unwrap();
    let status = reply.status().as_u16().try_into().unwrap();
    HttpResponse::build(status).body(reply.bytes().await.unwrap())
}
