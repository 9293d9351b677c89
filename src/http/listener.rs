//! The listening socket.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

/// How many connections may wait to be accepted: enough for a sudden crowd. The system may allow fewer.
const BACKLOG: i32 = 8192;

pub fn listen(address: SocketAddr, client_timeout: Duration) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    // Only on Unix: on Windows, this option would let another program take the port.
    socket.set_reuse_address(cfg!(unix))?;
    drop_clients_that_stop_reading(&socket, client_timeout)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

/// Sets `TCP_USER_TIMEOUT` on the listening socket. Accepted connections inherit it.
#[cfg(target_os = "linux")]
fn drop_clients_that_stop_reading(socket: &Socket, after: Duration) -> io::Result<()> {
    // The kernel counts milliseconds in 31 bits.
    socket.set_tcp_user_timeout(Some(after.min(crate::domain::time::DAY)))
}

#[cfg(not(target_os = "linux"))]
fn drop_clients_that_stop_reading(_: &Socket, _: Duration) -> io::Result<()> {
    Ok(())
}
