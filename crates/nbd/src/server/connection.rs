//! One connection's transmission phase.
//!
//! Each turn gathers the finished replies, sends them together, then submits the requests that have arrived. A request
//! is charged to the budget before its payload is read, so a client that asks for too much is simply not read.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::Shared;
use super::budget::{Account, Charge};
use super::dispatch::{InFlight, Session};
use super::linger::Linger;
use super::watchdog::Watchdog;
use crate::transport::{Inbox, Outbox, Socket};
use crate::wire::{Request, command, violation};
use crate::{Errno, MAX_PAYLOAD_BYTES};

/// After moving this much, let the export work on what has come while it is still in the processor's cache.
const TURN_BYTES: u64 = 256 << 10;
/// Replies to requests that were served at once go out this many at a time, so that the client has work meanwhile.
const SERVED_TOGETHER: usize = 16;
/// How long a stalled peer may delay a shutdown.
const STALL_WHEN_STOPPING: Duration = Duration::from_secs(1);

/// Where the stream of requests stands.
enum Intake {
    Header,
    Admission {
        request: Request,
        verdict: Result<usize, Errno>,
        waited: bool,
    },
    Payload {
        request: Request,
        data: Vec<u8>,
        charge: Option<Charge>,
    },
    /// Passing over the payload, if any, of a refused request.
    Refusal {
        request: Request,
        errno: Errno,
        remaining: usize,
        charge: Option<Charge>,
    },
    /// The client has said goodbye, or is to be disconnected.
    Ended,
}

/// A whole request, with a write's data or the error that refuses it.
struct Arrival {
    request: Request,
    payload: Result<Bytes, Errno>,
    charge: Option<Charge>,
}

struct Connection<'a> {
    socket: Socket,
    submitted: &'a mut Submitted,
    inbox: Inbox,
    intake: Intake,
    outbox: Outbox<Option<Charge>>,
    account: Account,
    watchdog: Watchdog,
    linger: Linger,
    stopping: bool,
    /// A reply could not be sent.
    is_deaf: bool,
}

/// The requests that the export has yet to answer. They are abandoned if the connection's task is cancelled.
struct Submitted {
    session: Session,
    in_flight: FuturesUnordered<InFlight>,
}

impl Drop for Submitted {
    fn drop(&mut self) {
        if !self.in_flight.is_empty() {
            self.session.export.abandon();
        }
    }
}

pub async fn transmit(shared: &Shared, socket: Socket, session: Session) -> io::Result<()> {
    let mut withdrawn = session.export.closed();
    let mut stop = pin!(shared.until_stopping());
    let mut submitted = Submitted { session, in_flight: FuturesUnordered::new() };
    let mut connection = Connection {
        socket,
        submitted: &mut submitted,
        inbox: Inbox::new(),
        intake: Intake::Header,
        outbox: Outbox::new(),
        account: Account::new(shared.budget.clone()),
        watchdog: Watchdog::new(shared.limits.stall),
        linger: Linger::default(),
        stopping: false,
        is_deaf: false,
    };
    let outcome = poll_fn(|cx| {
        if withdrawn.as_mut().poll(cx).is_ready() {
            return Poll::Ready(Err(io::Error::other("its export was withdrawn")));
        }
        if !connection.stopping && stop.as_mut().poll(cx).is_ready() {
            connection.stopping = true;
            connection.watchdog = Watchdog::new(STALL_WHEN_STOPPING);
        }
        connection.poll_turn(cx)
    })
    .await;

    // A client that has said goodbye is owed its earlier writes even if it does not stay for the replies.
    if connection.is_deaf {
        connection.look_for_goodbye().await;
    }
    if outcome.is_err() && !matches!(connection.intake, Intake::Ended) {
        connection.submitted.session.export.abandon();
    }
    // Let go of the export before the socket where possible, so a client that sees the end knows it is detached.
    let Connection { socket, .. } = { connection };
    let socket = submitted.in_flight.is_empty().then_some(socket);
    // The export still holds these requests' memory, so they keep their charges until it answers.
    while submitted.in_flight.next().await.is_some() {}
    drop((withdrawn, submitted, socket));
    outcome
}

impl Connection<'_> {
    fn poll_turn(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let turn_end = self.moved_bytes() + TURN_BYTES;
        loop {
            while let Poll::Ready(Some(reply)) = self.submitted.in_flight.poll_next_unpin(cx) {
                self.outbox.push(reply.header, reply.payload, reply.charge);
            }
            let sent_all = self
                .outbox
                .poll_send(cx, &mut self.socket)
                .map_err(|error| {
                    self.is_deaf = true;
                    error
                })?
                .is_ready();
            if self.moved_bytes() >= turn_end {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            if self.submit_arrivals(cx, turn_end)? > 0 {
                continue;
            }
            if sent_all && self.submitted.in_flight.is_empty() {
                match self.intake {
                    Intake::Ended => return Poll::Ready(Ok(())),
                    Intake::Header if self.stopping => return Poll::Ready(Ok(())),
                    Intake::Header => self.linger.idle(cx),
                    _ => {}
                }
            }
            return if self.is_in_the_way(cx) {
                Poll::Ready(Err(io::Error::other("it stopped sending its data or reading its replies")))
            } else {
                Poll::Pending
            };
        }
    }

    /// Submits what is left in the socket, as far as the budget allows, without letting any of it take effect yet.
    async fn look_for_goodbye(&mut self) {
        // This lets the runtime find out that there is more to read.
        tokio::task::yield_now().await;
        poll_fn(|cx| Poll::Ready(_ = self.submit_arrivals(cx, u64::MAX))).await;
    }

    fn moved_bytes(&self) -> u64 {
        self.inbox.received_bytes() + self.outbox.sent_bytes()
    }

    /// Yields how many requests were taken. It stops early if there are replies to send.
    fn submit_arrivals(&mut self, cx: &mut Context<'_>, turn_end: u64) -> io::Result<usize> {
        let (mut count, mut served) = (0, 0);
        // What a client that has died left in the socket can be abandoned only if it has not been served.
        let is_alive = !self.is_deaf && !self.socket.has_finished();
        while self.moved_bytes() < turn_end
            && (served == 0 || (served < SERVED_TOGETHER && !self.outbox.is_front_full()))
            && let Poll::Ready(Arrival { request, payload, charge }) = self.poll_request(cx)?
        {
            self.linger.note_arrival(request.length);
            let Submitted { session, in_flight } = self.submitted;
            match payload {
                Ok(data) if is_alive && self.outbox.make_in_place(|out| session.serve_now(&request, &data, out)) => {
                    served += 1
                }
                Ok(data) => in_flight.push(session.submit(request, data, charge)),
                Err(errno) => in_flight.push(session.refuse(request, errno, charge)),
            }
            count += 1;
        }
        Ok(count)
    }

    fn poll_request(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Arrival>> {
        let session = &self.submitted.session;
        let arrival = loop {
            self.intake = match &mut self.intake {
                Intake::Ended => return Poll::Pending,
                // qemu hands `ESHUTDOWN` to its guest as an I/O error, but sends a request again after a disconnection.
                // It always asks for block status, and few other clients do.
                Intake::Header | Intake::Admission { .. } if self.stopping && session.has_block_status() => {
                    self.account.stop_waiting();
                    Intake::Ended
                }
                &mut Intake::Admission { request, verdict: Ok(_), .. } if self.stopping => {
                    self.account.stop_waiting();
                    Intake::Admission { request, verdict: Err(Errno::Shutdown), waited: false }
                }
                Intake::Header => after_header(session, &ready!(self.inbox.poll_array(cx, &mut self.socket))?)?,
                &mut Intake::Admission { request, verdict, ref mut waited } => {
                    // What a client left in the socket when it died must not land long after its successor's writes.
                    if *waited && self.socket.is_hung_up() {
                        return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
                    }
                    *waited = true;
                    let charge = Some(ready!(self.account.poll_charge(cx, verdict.unwrap_or(0))));
                    let remaining = if request.command == command::WRITE { request.length as usize } else { 0 };
                    match verdict {
                        Ok(_) if remaining == 0 => break Arrival { request, payload: Ok(Bytes::new()), charge },
                        Ok(_) => Intake::Payload { request, data: Vec::with_capacity(remaining), charge },
                        Err(errno) => Intake::Refusal { request, errno, remaining, charge },
                    }
                }
                Intake::Payload { request, data, charge } => {
                    ready!(self.inbox.poll_payload(cx, &mut self.socket, data, request.length as usize))?;
                    break Arrival {
                        request: *request,
                        payload: Ok(std::mem::take(data).into()),
                        charge: charge.take(),
                    };
                }
                Intake::Refusal { request, errno, remaining, charge } => {
                    ready!(self.inbox.poll_skip(cx, &mut self.socket, remaining))?;
                    break Arrival { request: *request, payload: Err(*errno), charge: charge.take() };
                }
            };
        };
        self.intake = Intake::Header;
        Poll::Ready(Ok(arrival))
    }

    /// Whether the peer has stalled while it holds memory that others wait for, or holds up a shutdown.
    fn is_in_the_way(&mut self, cx: &mut Context<'_>) -> bool {
        let waiting = !self.outbox.is_empty() || matches!(self.intake, Intake::Payload { .. } | Intake::Refusal { .. });
        let matters = self.stopping || self.account.holds_shared_bytes();
        let moved_bytes = self.moved_bytes();
        self.watchdog.poll_stalled(cx, waiting && matters, moved_bytes)
            && (self.stopping || self.account.others_are_waiting())
    }
}

fn after_header(session: &Session, header: &[u8; Request::BYTES]) -> io::Result<Intake> {
    let request = Request::decode(header).ok_or_else(|| violation("a request has the wrong magic number"))?;
    match request.command {
        command::DISCONNECT => Ok(Intake::Ended),
        command::WRITE if request.length as usize > MAX_PAYLOAD_BYTES => Err(violation("a write is over 32 MiB")),
        _ => Ok(Intake::Admission { request, verdict: session.check(&request), waited: false }),
    }
}
