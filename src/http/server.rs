//! Listening, and stopping without dropping a request.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use actix_cors::Cors;
use actix_http::{HttpService, Protocol};
use actix_service::{ServiceFactoryExt, fn_service, map_config};
use actix_web::App;
use actix_web::dev::{AppConfig, ServerHandle};
use actix_web::http::header;
use actix_web::middleware::{Condition, from_fn};
use actix_web::web::{Data, ServiceConfig};
use futures_util::{FutureExt, future};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;
use utoipa_actix_web::AppExt;

use super::Parts;
use super::connections::{Connection, Connections};
use super::correlation::REQUEST_ID;
use super::observe::observe;
use super::socket::Socket;
use super::{listener, routes, tls};
use crate::domain::time::SECOND;
use crate::net::open_files::OpenFiles;
use crate::settings::{self, Origin};

/// A plain or a TLS connection. The TLS one is boxed, or every plain connection would take as much memory.
type Stream = Either<Socket, Box<TlsStream<Socket>>>;

pub struct Server {
    pub address: SocketAddr,
    handle: ServerHandle,
    parts: Data<Parts>,
    connections: Arc<Connections>,
    drain_delay: Duration,
}

impl Server {
    /// Binds the socket, and returns the server and the future that serves. Connections wait until that future is run.
    /// `more_routes` adds any routes besides the API's.
    pub fn listen(
        settings: &settings::Server,
        parts: Parts,
        more_routes: fn(&mut ServiceConfig),
    ) -> io::Result<(Self, impl Future<Output = ()> + use<>)> {
        let listen = settings.listen;
        let listener = listener::listen(listen, settings.client_timeout).map_err(|error| {
            io::Error::other(format!(
                "setting server.listen: cannot listen on {listen}: {error}"
            ))
        })?;
        let address = listener.local_addr()?;
        let tls = match (&settings.tls_certificate_file, &settings.tls_key_file) {
            (Some(certificate), Some(key)) => Some(Arc::new(tls::config(certificate, key)?).into()),
            _ => None,
        };
        let most_connections = OpenFiles::claim().for_callers();
        let connections = Connections::new(most_connections, tls.is_some());
        let parts = Data::new(parts);
        let acceptor = Acceptor {
            connections: Arc::clone(&connections),
            tls,
            client_timeout: settings.client_timeout,
        };

        // The server is assembled by hand, since actix's `HttpServer` gives no control over a connection's socket.
        let shared = (settings.clone(), parts.clone());
        let for_each_worker = move || {
            let (settings, parts) = &shared;
            let origins = &settings.cors_origins;
            let app = App::new()
                .app_data(parts.clone())
                .into_utoipa_app()
                .configure(routes::register)
                .into_app()
                .configure(more_routes)
                .wrap(Condition::new(!origins.is_empty(), cors(origins)))
                .wrap(from_fn(observe));
            let http = HttpService::build()
                .keep_alive(settings.keep_alive)
                .client_request_timeout(settings.client_timeout)
                .client_disconnect_timeout(SECOND)
                .on_connect_ext(|stream: &Stream, data| _ = data.insert(connection_of(stream)))
                .finish(map_config(app, |()| AppConfig::default()));
            let acceptor = acceptor.clone();
            let accept = fn_service(move |stream| acceptor.clone().accept(stream));
            // Errors are dropped: a failed connection concerns only its client.
            accept.map_err(drop).and_then(http.map_err(drop))
        };
        let workers = match settings.workers {
            0 => std::thread::available_parallelism().map_or(2, usize::from),
            configured => configured.into(),
        };
        let server = actix_server::Server::build()
            .workers(workers)
            .max_concurrent_connections(most_connections.div_ceil(workers))
            .shutdown_timeout(1)
            .disable_signals()
            .listen("entitled", listener, for_each_worker)?
            .run();
        let handle = server.handle();
        let making_room = Arc::clone(&connections).keep_making_room();
        let serving = future::select(server, Box::pin(making_room)).map(drop);
        let server = Self {
            address,
            handle,
            parts,
            connections,
            drain_delay: settings.drain_delay,
        };
        Ok((server, serving))
    }

    /// Stops once the requests in flight have finished. `last` runs before the workers stop, since they own the
    /// outgoing connections that they opened.
    pub async fn drain(self, last: impl Future<Output = ()>) {
        // Workers share queries and pooled connections, so none may stop while another has a request.
        self.parts.lifecycle.drain(self.drain_delay).await;
        last.await;
        self.connections.close_all();
        self.handle.stop(true).await;
    }
}

/// Makes a new TCP connection ready for HTTP.
#[derive(Clone)]
struct Acceptor {
    connections: Arc<Connections>,
    tls: Option<TlsAcceptor>,
    client_timeout: Duration,
}

impl Acceptor {
    async fn accept(self, stream: TcpStream) -> io::Result<(Stream, Protocol, Option<SocketAddr>)> {
        stream.set_nodelay(true)?;
        let peer = stream.peer_addr().ok();
        let connection = self.connections.add();
        let socket = Socket { stream, connection };
        let stream = match self.tls {
            None => Either::Left(socket),
            Some(tls) => {
                let handshake = timeout(self.client_timeout, Box::pin(tls.accept(socket)));
                Either::Right(Box::new(handshake.await??))
            }
        };
        Ok((stream, Protocol::Http1, peer))
    }
}

fn connection_of(stream: &Stream) -> Arc<Connection> {
    let socket = match stream {
        Either::Left(socket) => socket,
        Either::Right(encrypted) => encrypted.get_ref().0,
    };
    Arc::clone(&socket.connection)
}

fn cors(origins: &[Origin]) -> Cors {
    let origins = origins.to_vec();
    Cors::default()
        .allowed_origin_fn(move |origin, request| {
            !request.uri.path().starts_with("/console")
                && origins.iter().any(|allowed| *origin == allowed.0)
        })
        .allowed_methods(["GET", "HEAD", "POST", "PUT"])
        // Tracing and crash-reporting libraries add headers of their own.
        .allow_any_header()
        // Clients take the time from the service's `Date`, since the device's clock may be wrong.
        .expose_headers([header::DATE, header::RETRY_AFTER, REQUEST_ID])
        .max_age(3600)
}
