//! A server of the publisher's: a webhook receiver, or a sign-in's key set.

use std::collections::HashMap;
use std::sync::Arc;

use actix_web::{App, HttpRequest, HttpResponse, HttpServer, web};
use parking_lot::Mutex;

pub struct Received {
    pub headers: HashMap<String, String>,
    pub body: String,
}

pub struct Endpoint {
    pub url: String,
    pub received: Arc<Mutex<Vec<Received>>>,
    /// The status and body to answer with. Status 0 never answers, and 429 asks for ten minutes.
    reply: Arc<Mutex<(u16, String)>>,
}

impl Endpoint {
    pub fn start(status: u16) -> Self {
        let received = Arc::new(Mutex::new(Vec::new()));
        let reply = Arc::new(Mutex::new((status, String::new())));
        let shared = (Arc::clone(&received), Arc::clone(&reply));
        let handler = move |request: HttpRequest, body: String| {
            let headers = request
                .headers()
                .iter()
                .map(|(name, value)| (name.to_string(), value.to_str().unwrap().into()));
            shared.0.lock().push(Received {
                headers: headers.collect(),
                body,
            });
            let (status, body) = shared.1.lock().clone();
            async move {
                let Ok(status) = status.try_into() else {
                    return std::future::pending().await;
                };
                let mut response = HttpResponse::build(status);
                if status == 429 {
                    response.insert_header(("retry-after", "600"));
                }
                response
                    .insert_header(("location", "/elsewhere"))
                    .body(body)
            }
        };
        let server = HttpServer::new(move || App::new().default_service(web::to(handler.clone())));
        let server = server
            .workers(1)
            .disable_signals()
            .bind("127.0.0.1:0")
            .unwrap();
        let url = format!("http://{}/", server.addrs()[0]);
        tokio::spawn(server.run());
        Self {
            url,
            received,
            reply,
        }
    }

    pub fn answer(&self, status: u16, body: &str) {
        *self.reply.lock() = (status, body.to_owned());
    }

    pub fn count(&self) -> usize {
        self.received.lock().len()
    }
}
