//! A child server's side of its start.

use tokio::net::{TcpListener, TcpSocket};

/// Listens on loopback, and says where as sovereign-echo does.
pub fn listen() -> TcpListener {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let listener = socket.listen(4096).unwrap();
    println!("listening on ws://{}/ws", listener.local_addr().unwrap());
    listener
}
