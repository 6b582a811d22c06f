//! The commands that a connection answers by itself, and the settings that they change.

use std::time::Duration;

use atoll_api::password::DEFAULT_USER;
use atoll_resp::{Command, OnConnection, Protocol, Refusal, integer};
use atoll_server::access::{Admitted, Caller, Rights, Turn};
use bytes::Bytes;
use tokio::time::sleep;

use super::about::{self, REDIS_VERSION};
use super::backend::Backend;
use super::responder::Responder;
use super::socket::Dismissal;
use super::transaction::Transaction;

const MAX_NAME_BYTES: usize = 1024;
/// A connection that needs a password is ended if it has given none after this long.
pub(super) const LOGIN_LIMIT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Client {
    id: i64,
    pub(super) caller: Caller,
    /// The turn to try a password, if the command that is about to run had to wait for one.
    pub(super) turn: Option<Turn>,
    name: String,
    library: String,
    library_version: String,
}

impl Client {
    pub(super) fn new(id: i64, caller: Caller) -> Self {
        Self { id, caller, ..Self::default() }
    }
}

/// Treats a connection as one that has given no password.
pub(super) fn log_out(responder: &mut Responder<impl Backend>) {
    let needs_password = responder.server.port.credentials.are_required_of_clients();
    // A stranger must not win more time by `RESET`.
    if responder.socket.is_known || responder.socket.dismissal.is_none() {
        responder.socket.dismissal =
            needs_password.then(|| Box::pin(sleep(LOGIN_LIMIT)) as Dismissal);
    }
    responder.socket.is_known = !needs_password;
    responder.backend.confine(Rights::ALL);
}

/// What a connection is told that has been dismissed.
pub(super) fn why_dismissed(responder: &Responder<impl Backend>) -> Refusal {
    let rights = &responder.backend.reader().rights;
    if !responder.socket.is_known {
        Refusal::coded("NOAUTH", format_args!("no password has come within {LOGIN_LIMIT:?}"))
    } else if rights.are_confined() && responder.server.port.credentials.renew(rights).is_none() {
        Refusal::fixed("NOAUTH the user has been removed")
    } else {
        Refusal::fixed("NOAUTH the password of this connection has been replaced")
    }
}

/// The parts of a connection that the commands without keys read or change.
pub(super) struct LocalCommands<'a, B> {
    pub(super) responder: &'a mut Responder<B>,
    pub(super) client: &'a mut Client,
    pub(super) transaction: &'a mut Transaction,
}

impl<B: Backend> LocalCommands<'_, B> {
    pub(super) fn answer(&mut self, which: OnConnection, command: &Command) {
        if let Err(refusal) = self.try_to_answer(which, command) {
            self.responder.socket.out.error(&refusal);
        }
    }

    fn try_to_answer(&mut self, which: OnConnection, command: &Command) -> Result<(), Refusal> {
        let (args, out) = (&command.args[1..], &mut self.responder.socket.out);
        match (which, args) {
            (OnConnection::Auth, _) => return self.auth(args),
            (OnConnection::Hello, _) => return self.hello(args),
            (OnConnection::Client, _) => return self.client_command(args),
            (OnConnection::Command, _) => return about::command(args, out),
            (OnConnection::Config, _) => {
                return about::config(&self.responder.server, &args[1..], out);
            }
            (OnConnection::Info, _) => about::info(&self.responder.server, args, out),
            (OnConnection::Time, _) => about::time(out),
            (OnConnection::Ping, []) => out.status("PONG"),
            (OnConnection::Ping | OnConnection::Echo, [message]) => out.bulk(message),
            (OnConnection::Select, _) => command.check_database(1).map(|()| out.ok())?,
            (OnConnection::Multi, _) => self.transaction.begin().map(|()| out.ok())?,
            (OnConnection::Discard, _) if !self.transaction.is_open() => {
                return Err(Refusal::new("DISCARD without MULTI"));
            }
            (OnConnection::Discard | OnConnection::Unwatch, _) => {
                *self.transaction = Transaction::default();
                out.ok();
            }
            (OnConnection::Reset, _) => {
                *self.client = Client::new(self.client.id, std::mem::take(&mut self.client.caller));
                (*self.transaction, out.protocol) = Default::default();
                out.status("RESET");
                log_out(self.responder);
            }
            _ => return Err(Refusal::arity(command.spec.name)),
        }
        Ok(())
    }

    fn auth(&mut self, args: &[Bytes]) -> Result<(), Refusal> {
        match args {
            [_] if !self.responder.server.port.credentials.are_required_of_clients() => {
                return Err(Refusal::new(
                    "AUTH <password> called without any password configured for the default user. \
                     Are you sure your configuration is correct?",
                ));
            }
            [password] => self.log_in(DEFAULT_USER.as_bytes(), password)?,
            [user, password] => self.log_in(user, password)?,
            _ => return Err(Refusal::SYNTAX),
        }
        self.responder.socket.out.ok();
        Ok(())
    }

    fn log_in(&mut self, user: &[u8], password: &[u8]) -> Result<(), Refusal> {
        let header = [b"Bearer ", password].concat();
        let wrong = Refusal::fixed("WRONGPASS invalid username-password pair or user is disabled.");
        let (credentials, turn) =
            (&self.responder.server.port.credentials, self.client.turn.take());
        let (guesses, check) =
            (credentials.guesses(), || credentials.admit_client(user, &header).ok_or(wrong));
        let verdict =
            guesses.judge(&self.client.caller, guesses.attempt((user, password)), turn, check);
        let Admitted { rights, replaced } = verdict.map_err(Refusal::new)??;
        self.responder.backend.confine(rights);
        // A token of its own, so that connections share no lock.
        self.responder.socket.dismissal = replaced
            .map(|replaced| Box::pin(replaced.child_token().cancelled_owned()) as Dismissal);
        self.responder.socket.is_known = true;
        Ok(())
    }

    fn hello(&mut self, args: &[Bytes]) -> Result<(), Refusal> {
        let protocol = match args.first().map(|version| integer(version)) {
            None => self.responder.socket.out.protocol,
            Some(Ok(2)) => Protocol::Resp2,
            Some(Ok(3)) => Protocol::Resp3,
            Some(Ok(_)) => return Err(Refusal::fixed("NOPROTO unsupported protocol version")),
            Some(Err(_)) => {
                return Err(Refusal::new("Protocol version is not an integer or out of range"));
            }
        };
        let (mut options, mut login, mut name) = (args.get(1..).unwrap_or_default(), None, None);
        while let [option, rest @ ..] = options {
            options = match (&option.to_ascii_lowercase()[..], rest) {
                (b"auth", [user, password, rest @ ..]) => {
                    login = Some((user, password));
                    rest
                }
                (b"setname", [new, rest @ ..]) => {
                    name = Some(label(new, "Client names")?);
                    rest
                }
                _ => return Err(Refusal::quoting("Syntax error in HELLO option '", option, "'")),
            };
        }
        login.map_or(Ok(()), |(user, password)| self.log_in(user, password))?;
        if !self.responder.socket.is_known {
            return Err(Refusal::fixed(
                "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
                 HELLO AUTH <user> <pass> option can be used to authenticate the client and select \
                 the RESP protocol version at the same time",
            ));
        }
        if let Some(name) = name {
            self.client.name = name;
        }
        let out = &mut self.responder.socket.out;
        out.protocol = protocol;
        out.map(7);
        ["server", "redis", "version", REDIS_VERSION, "proto"]
            .iter()
            .for_each(|w| out.bulk(w.as_bytes()));
        out.integer(protocol as i64);
        out.bulk(b"id");
        out.integer(self.client.id);
        ["mode", "standalone", "role", "master", "modules"]
            .iter()
            .for_each(|w| out.bulk(w.as_bytes()));
        out.array(0);
        Ok(())
    }

    fn client_command(&mut self, args: &[Bytes]) -> Result<(), Refusal> {
        let (client, out) = (&mut *self.client, &mut self.responder.socket.out);
        let subcommand = String::from_utf8_lossy(&args[0]).to_lowercase();
        match (subcommand.as_str(), &args[1..]) {
            ("id", []) => out.integer(client.id),
            ("getname", []) => {
                out.optional(Some(client.name.as_bytes()).filter(|name| !name.is_empty()))
            }
            ("setname", [name]) => {
                client.name = label(name, "Client names")?;
                out.ok();
            }
            ("setinfo", [what, value]) => {
                match &what.to_ascii_lowercase()[..] {
                    b"lib-name" => client.library = label(value, "lib-name")?,
                    b"lib-ver" => client.library_version = label(value, "lib-ver")?,
                    _ => return Err(Refusal::quoting("Unrecognized option '", what, "'")),
                }
                out.ok();
            }
            ("info", []) => {
                let Client { id, name, library, library_version, .. } = client;
                let [own, other] = self.responder.socket.link.addresses();
                let (resp, user) =
                    (out.protocol as u8, self.responder.backend.reader().rights.user());
                out.text(&format!(
                    "id={id} addr={other} laddr={own} name={name} db=0 user={user} resp={resp} \
                     lib-name={library} lib-ver={library_version}\n"
                ));
            }
            _ => return Err(Refusal::unsupported("subcommand", &args[0])),
        }
        Ok(())
    }
}

/// Checks a word that `CLIENT INFO` shows.
fn label(word: &[u8], what: &str) -> Result<String, Refusal> {
    if word.len() > MAX_NAME_BYTES {
        return Err(Refusal::new(format_args!(
            "{what} cannot be longer than {MAX_NAME_BYTES} bytes"
        )));
    }
    if !word.iter().all(u8::is_ascii_graphic) {
        let rule = "cannot contain spaces, newlines or special characters.";
        return Err(Refusal::new(format_args!("{what} {rule}")));
    }
    Ok(String::from_utf8_lossy(word).into())
}
