//! Accounts and groups, in memory. A real relay has a database here.

use super::inbox::Inboxes;
use parking_lot::Mutex;
use sovereign_envelope::{Error, ErrorCode, Session, SessionId, UserId, catalog::Entry};
use std::{collections::HashMap, sync::Arc};
use subtle::ConstantTimeEq;

const MAX_MEMBERS: usize = 256;
const MAX_GROUPS: usize = 10_000;

const NO_SUCH_USER: Entry = Entry::relay(8001, "NoSuchUser", 404, "There is no such user");
const TOO_MANY_GROUPS: Entry =
    Entry::relay(8002, "TooManyGroups", 409, "This relay has no room for more groups");

#[derive(Clone, Default)]
pub struct Store(Arc<Mutex<Tables>>, Inboxes);

#[derive(Default)]
struct Tables {
    accounts: HashMap<UserId, Account>,
    tokens: Vec<Token>,
    /// Members, longest-standing first. The first is the admin.
    groups: HashMap<String, Vec<UserId>>,
    last_id: u64,
}

#[derive(Default)]
struct Account {
    is_admin: bool,
    disabled: bool,
}

struct Token {
    secret: String,
    session: Session,
    revoked: bool,
}

impl Store {
    pub fn inboxes(&self) -> &Inboxes {
        &self.1
    }

    /// A user's sessions are `NAME-1`, `NAME-2` and so on.
    pub fn issue_token(&self, name: &str, secret: &str, is_admin: bool) {
        let mut tables = self.0.lock();
        tables.accounts.entry(name.into()).or_default().is_admin |= is_admin;
        let number =
            1 + tables.tokens.iter().filter(|token| token.session.user.as_str() == name).count();
        tables.tokens.push(Token {
            secret: secret.into(),
            session: Session::new(name, format!("{name}-{number}")),
            revoked: false,
        });
    }

    pub fn session_of(&self, secret: &str) -> Result<Session, Error> {
        let tables = self.0.lock();
        match tables
            .tokens
            .iter()
            .find(|token| token.secret.as_bytes().ct_eq(secret.as_bytes()).into())
        {
            None => Err(ErrorCode::INVALID_CREDENTIAL.into()),
            Some(token) if token.revoked => Err(ErrorCode::SESSION_REVOKED.into()),
            Some(token) if tables.accounts[&token.session.user].disabled => {
                Err(ErrorCode::ACCOUNT_DISABLED.into())
            }
            Some(token) => Ok(token.session.clone()),
        }
    }

    pub fn is_admin(&self, user: &UserId) -> bool {
        self.0.lock().accounts.get(user).is_some_and(|account| account.is_admin)
    }

    pub fn revoke(&self, session: &SessionId) {
        for token in &mut self.0.lock().tokens {
            token.revoked |= token.session.id == *session;
        }
    }

    pub fn set_disabled(&self, user: &UserId, disabled: bool) -> Result<(), Error> {
        self.0.lock().accounts.get_mut(user).ok_or(NO_SUCH_USER)?.disabled = disabled;
        Ok(())
    }

    pub fn next_id(&self, kind: &str) -> String {
        let mut tables = self.0.lock();
        tables.last_id += 1;
        format!("{kind}{}", tables.last_id)
    }

    pub fn create_group(
        &self,
        founder: &UserId,
        invited: Vec<String>,
    ) -> Result<(String, Vec<UserId>), Error> {
        let (id, mut tables) = (self.next_id("g"), self.0.lock());
        if tables.groups.len() >= MAX_GROUPS {
            return Err(TOO_MANY_GROUPS.into());
        }
        let mut members = vec![founder.clone()];
        for user in invited.into_iter().map(UserId::from) {
            if !members.contains(&user) {
                add(&mut members, user, &tables.accounts)?;
            }
        }
        tables.groups.insert(id.clone(), members.clone());
        Ok((id, members))
    }

    pub fn members(&self, group: &str, asker: &UserId) -> Result<Vec<UserId>, Error> {
        Ok(group_of(&mut self.0.lock().groups, group, asker)?.clone())
    }

    pub fn invite(
        &self,
        group: &str,
        inviter: &UserId,
        invited: UserId,
    ) -> Result<Vec<UserId>, Error> {
        let Tables { groups, accounts, .. } = &mut *self.0.lock();
        let members = group_of(groups, group, inviter)?;
        if members[0] != *inviter {
            return Err(ErrorCode::NOT_GROUP_ADMIN.into());
        }
        if members.contains(&invited) {
            return Err(ErrorCode::ALREADY_MEMBER.into());
        }
        add(members, invited, accounts)?;
        Ok(members.clone())
    }

    /// Returns who is left.
    pub fn leave(&self, group: &str, leaver: &UserId) -> Result<Vec<UserId>, Error> {
        let groups = &mut self.0.lock().groups;
        let members = group_of(groups, group, leaver)?;
        members.retain(|member| member != leaver);
        let left = members.clone();
        if left.is_empty() {
            groups.remove(group);
        }
        Ok(left)
    }
}

fn group_of<'a>(
    groups: &'a mut HashMap<String, Vec<UserId>>,
    group: &str,
    asker: &UserId,
) -> Result<&'a mut Vec<UserId>, Error> {
    let members = groups.get_mut(group).ok_or(ErrorCode::GROUP_NOT_FOUND)?;
    if members.contains(asker) { Ok(members) } else { Err(ErrorCode::NOT_GROUP_MEMBER.into()) }
}

fn add(
    members: &mut Vec<UserId>,
    user: UserId,
    accounts: &HashMap<UserId, Account>,
) -> Result<(), Error> {
    accounts.get(&user).ok_or(NO_SUCH_USER)?;
    if members.len() >= MAX_MEMBERS {
        return Err(ErrorCode::GROUP_FULL.into());
    }
    members.push(user);
    Ok(())
}
