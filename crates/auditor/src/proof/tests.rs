//! Every way to alter an export, against hash chains built as the pallet builds them.

use super::chains::{Chains, Heads, Name};
use super::format::Header;
use super::lines::{Lines, object};
use super::{Problem, Verdict};
use crate::{Filter, Row};
use agentkeys_client::{Account, blake2_256, hex32};
use agentkeys_fuzz::{mutate, mutations, seeded};
use agentkeys_limits::{
    Action, AuditId, Cause, Class, Entry, Flag, Head, Ladder, Link, Meter, Miss, Money,
    PolicyVersion, Reason, SessionId,
};
use proptest::{collection::vec, prop_assert, prop_assert_eq, proptest};
use serde_json::{Map, Value, json};
use std::sync::LazyLock;

const OWNER: Account = Account([1; 32]);
const LIVE: SessionId = [0xa; 32];
const ENDED: SessionId = [0xb; 32];
const HEADER: Header = Header {
    genesis: [7; 32],
    block: 9,
    block_hash: [8; 32],
    master: None,
    session: None,
    lists_breaches: false,
    has_leaves: false,
};

fn every_action() -> Vec<Action<Account>> {
    let reasons = [
        Reason::PeerLimitExceeded,
        Reason::QuotaExceeded,
        Reason::TimedOut,
        Reason::UnderReview,
        Reason::Banned,
        Reason::AuditBudgetExhausted,
        Reason::SessionEnded,
    ];
    let ladder = Ladder { level: 2, violated_at: 5, until: u64::MAX, suspicious: true };
    let mut actions = vec![
        Action::Approved {
            approval: agentkeys_limits::Approval {
                call: [1; 32],
                nonce: 2,
                secs: 3,
                signature: [[4; 32], [5; 32]],
            },
        },
        Action::RateLimitExceeded { attempted_rate: 101 },
        Action::Escalated { ladder, cause: Cause::Abuse, pardons: 1 },
        Action::ClassChanged { account: OWNER, from: Class::Known, to: Class::Partner },
    ];
    for on in [false, true] {
        let misses = [Miss::OutOfScope, Miss::NotFound, Miss::Unreadable];
        actions.extend([
            Action::Read { bypassed: on },
            Action::Flagged { flag: Flag::Spam, refused: on },
            Action::CallBegun { reserved: 1, bypassed: on, rule: on.then_some(0), held: Money(2) },
            Action::CallEnded {
                cost: 1,
                reserved: 2,
                estimated: on,
                rule: on.then_some(3),
                held: Money(u64::MAX),
                spend: Money(0),
                digest: [6; 32],
            },
            Action::NotAllowed { unpriced: on },
            Action::OverBudget { of_master: on, amount: Money(7) },
        ]);
        actions.extend(misses.map(|miss| Action::ReadMissed { miss, bypassed: on }));
        actions.extend(reasons.map(|reason| Action::Refused {
            meter: Meter::Message,
            reason,
            shadow: on,
        }));
        actions.extend(Meter::ALL.map(|meter| Action::Admitted { meter, bypassed: on }));
    }
    actions
}

fn entry(seq: u64, session: Option<SessionId>, action: Action<Account>) -> Link<Account> {
    Link::Entry(Entry {
        audit_id: AuditId { worker: Account([3; 32]), epoch: 1, seq },
        block: 1 + seq / 4,
        owner: OWNER,
        session: session.map(|id| (id, Account([2; 32]))),
        service: "<é \"x\">".into(),
        timestamp: 1_000 + seq,
        count: 1,
        policy: PolicyVersion { session: 2, resets: 3 },
        action,
    })
}

/// An export of a live session, a cleaned-up one and their master, and the state that goes with it.
struct World {
    header: Header,
    lines: Vec<String>,
    heads: Heads,
    closed: Link<Account>,
}

impl World {
    fn new(session: Option<SessionId>) -> Self {
        let header = Header { master: session.map(|_| OWNER), session, ..HEADER };
        let (mut live, mut ended, mut own) = <(Head, Head, Head)>::default();
        let (mut writer, mut file, mut block) = (Chains::new(header), Vec::new(), Vec::new());
        for (seq, action) in (0..8).zip(every_action()) {
            let (id, head) = match seq % 4 {
                0 => (Some(ENDED), &mut ended),
                1 => (None, &mut own),
                _ => (Some(LIVE), &mut live),
            };
            let link = entry(seq, id, action);
            head.link(&link, blake2_256);
            block.push(link);
            if block.len() == 4 {
                writer.write_block(std::mem::take(&mut block), &mut file).unwrap();
            }
        }
        let closed = Link::Closed { session_id: ENDED, owner: OWNER, head: ended, block: 5 };
        own.link(&closed, blake2_256);
        writer.write_block(vec![closed.clone()], &mut file).unwrap();
        let mut heads = Heads([(Name::Master(OWNER), (OWNER, own))].into());
        heads.0.extend(
            session.is_none_or(|id| id == LIVE).then_some((Name::Session(LIVE), (OWNER, live))),
        );
        Self {
            header,
            lines: String::from_utf8(file).unwrap().lines().map(Into::into).collect(),
            heads,
            closed,
        }
    }

    fn verdict(&self, change: impl FnOnce(&mut Vec<String>)) -> Verdict {
        let (mut lines, mut chains) = (self.lines.clone(), Chains::new(self.header));
        change(&mut lines);
        lines.iter().zip(2..).for_each(|(line, number)| chains.read_line(number, line.as_bytes()));
        if !chains.masters_match(&self.heads) {
            chains.expect_closed(&self.closed);
        }
        chains.finish(&self.heads)
    }

    /// The header and every line, as `export` writes them.
    fn file(&self) -> String {
        format!("{}\n{}\n", self.header.render(), self.lines.join("\n"))
    }

    /// The steps of `verify`, with this world in place of a node.
    fn verifies(&self, file: &[u8]) -> bool {
        let check = || {
            let mut lines = Lines::new(file);
            let header = Header::parse(&lines.next().ok()??.1).ok()?;
            let mut chains = Chains::new(header);
            while let Some((number, line)) = lines.next().ok()? {
                chains.read_line(number, &line);
            }
            let is_sound = chains.finish(&self.heads).problems.is_empty();
            Some(is_sound && header.render() == self.header.render())
        };
        check() == Some(true)
    }

    fn fields(&self, at: usize) -> Map<String, Value> {
        serde_json::from_str(&self.lines[at]).unwrap()
    }

    /// Whether the change is reported in the session, or else the master, of line `at`.
    fn blames(&self, at: usize, change: impl FnOnce(&mut Vec<String>)) -> bool {
        let session = self.fields(at)["session_id"].as_str().map(String::from);
        let names =
            |it: &Problem| it.session_id == session && (session.is_some() || it.master.is_some());
        self.verdict(change).problems.iter().any(names)
    }
}

#[test]
fn every_action_survives_its_row_and_can_be_filtered_by() {
    for action in every_action() {
        let link = entry(1, Some(LIVE), action);
        let row: Row = serde_json::from_str(&json!(Row::of_link(&link)).to_string()).unwrap();
        assert_eq!(row.link(), Some(link));
        assert_eq!(row.action == "read", matches!(action, Action::Read { .. }));
        Filter { action: Some(row.action), ..Filter::default() }.checked().unwrap();
    }
}

#[test]
fn an_unaltered_export_passes_in_each_scope() {
    for (session, records) in [(None, 8), (Some(LIVE), 6), (Some(ENDED), 4)] {
        let verdict = World::new(session).verdict(|_| {});
        assert_eq!((verdict.problems, verdict.of.records), (vec![], records));
    }
}

#[test]
fn any_line_that_is_dropped_repeated_cut_or_moved_is_caught() {
    let world = World::new(None);
    for at in 0..world.lines.len() {
        assert!(world.blames(at, |lines| drop(lines.remove(at))), "dropped {at}");
        assert!(world.blames(at, |lines| lines.truncate(at)), "tail from {at}");
        assert!(
            !world.verdict(|lines| lines.insert(at, lines[at].clone())).problems.is_empty(),
            "repeated {at}"
        );
        assert!(world.blames(at, |lines| lines[at].truncate(40)), "cut {at}");
        for other in 0..at {
            assert!(
                !world.verdict(|lines| lines.swap(at, other)).problems.is_empty(),
                "swapped {at} and {other}"
            );
        }
    }
}

#[test]
fn every_field_of_every_line_is_bound() {
    let world = World::new(None);
    for at in 0..world.lines.len() {
        for (name, value) in world.fields(at) {
            let other = match &value {
                Value::Number(number) => json!(number.as_u64().unwrap() ^ 1),
                Value::Bool(on) => json!(!on),
                Value::String(text) => json!(format!("{text} ")),
                _ => json!(1),
            };
            let (mut edited, mut without) = (world.fields(at), world.fields(at));
            edited.insert(name.clone(), other.clone());
            without.remove(&name);
            let twice = format!("{{{name:?}:{other},{}", &world.lines[at][1..]);
            for line in [json!(edited).to_string(), json!(without).to_string(), twice] {
                assert!(
                    !world.verdict(|lines| lines[at] = line.clone()).problems.is_empty(),
                    "{line}"
                );
            }
        }
        assert!(world.blames(at, |lines| lines[at].insert_str(1, r#""approved":true,"#)));
    }
}

#[test]
fn a_session_that_is_left_out_is_named_even_with_its_closing_line() {
    let world = World::new(None);
    for id in [LIVE, ENDED].map(|id| hex32(&id)) {
        let problems = world.verdict(|lines| lines.retain(|line| !line.contains(&id))).problems;
        assert!(problems.iter().any(|it| it.session_id.as_ref() == Some(&id) && it.message.starts_with("left out")));
        assert!(problems.iter().all(|it| it.session_id.as_ref().is_none_or(|named| *named == id)));
    }
}

#[test]
fn a_header_cannot_claim_another_scope() {
    let of_one = World::new(Some(LIVE)).lines;
    assert!(!World::new(None).verdict(|lines| *lines = of_one).problems.is_empty());
    assert!(
        !World::new(Some(LIVE))
            .verdict(|lines| *lines = World::new(None).lines)
            .problems
            .is_empty()
    );
    assert!(
        !World::new(Some([0xc; 32])).verdict(|_| {}).problems.is_empty(),
        "a session that never was"
    );

    let parse = |header: &Value| {
        Header::parse(header.to_string().as_bytes()).map(drop).map_err(|it| it.to_string())
    };
    assert_eq!(parse(&HEADER.render()), Ok(()));
    for (name, value, complaint) in [
        ("scope", json!("everything"), "altered"),
        ("master", json!(OWNER), "altered"),
        ("note", json!("approved"), "altered"),
        ("v", json!(4), "format 4"),
    ] {
        let mut header = HEADER.render();
        header[name] = value;
        assert!(parse(&header).unwrap_err().contains(complaint), "{name}");
    }
}

#[test]
fn a_newer_export_is_refused_with_advice_to_upgrade_whatever_its_shape() {
    let header = json!({ "format": "agentkeys-audit-export", "v": 4, "scope": { "of": "all" } });
    let said = Header::parse(header.to_string().as_bytes()).err().unwrap().to_string();
    assert!(said.contains("format 4") && said.contains("upgrade"), "{said}");
}

static WORLD: LazyLock<World> = LazyLock::new(|| World::new(None));

/// What any reader of JSON Lines takes a file to say.
fn meaning(file: &[u8]) -> Vec<Option<Value>> {
    let lines = file.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii);
    lines.filter(|line| !line.is_empty()).map(|line| serde_json::from_slice(line).ok()).collect()
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn a_mutated_export_verifies_only_if_it_means_the_same(changes in mutations()) {
        let sound = WORLD.file().into_bytes();
        let altered = mutate(&sound, &changes);
        prop_assert!(!WORLD.verifies(&altered) || meaning(&altered) == meaning(&sound));
    }

    #[test]
    fn a_mark_line_endings_blank_lines_and_spaces_change_nothing(
        mark in proptest::bool::ANY,
        gaps in vec("([ \t]{0,2}\r?\n){1,3}[ \t]{0,2}", 10),
        space in "[ \t]{0,2}",
    ) {
        let mut file = String::from(if mark { "\u{feff}" } else { "" });
        for (line, gap) in WORLD.file().lines().zip(&gaps) {
            file.push_str(gap);
            file.push_str(&line.replace(",\"", &[",", space.as_str(), "\""].concat()));
        }
        prop_assert!(WORLD.verifies(file.as_bytes()));
    }

    #[test]
    fn any_header_is_read_as_it_was_written(
        block in proptest::num::u64::ANY,
        byte in proptest::num::u8::ANY,
        narrowed in 0u8..3,
    ) {
        let master = (narrowed > 0).then_some(Account([byte; 32]));
        let session = (narrowed > 1).then_some([byte; 32]);
        let written = Header { block, master, session, ..HEADER }.render();
        prop_assert_eq!(Header::parse(written.to_string().as_bytes()).unwrap().render(), written);
    }
}

#[test]
fn a_line_may_have_256_kib_whatever_its_ending() {
    for ending in ["", "\n", "\r\n"] {
        let is_read = |bytes: usize| {
            let file = "x".repeat(bytes) + ending;
            Lines::new(file.as_bytes()).next().is_ok()
        };
        assert!(is_read(262_144) && !is_read(262_145), "{ending:?}");
    }
}

#[test]
fn a_line_is_one_flat_object() {
    assert!(object(br#"{"a":1}"#).is_some() && object(br#"{"a":{}}"#).is_none());
    let deep = format!(r#"{{"a":{}{}}}"#, "[".repeat(30_000), "]".repeat(30_000));
    assert!(object(deep.as_bytes()).is_none() && Header::parse(deep.as_bytes()).is_err());
}

#[test]
fn a_verdict_lists_1000_problems_of_which_500_may_be_lines() {
    let listed = |lines: u64, others: u64| {
        let mut chains = Chains::new(HEADER);
        (0..lines).for_each(|number| chains.read_line(number, b"x"));
        (0..others).for_each(|_| chains.report(Problem::default()));
        chains.finish(&Heads::default()).problems.len()
    };
    assert_eq!([listed(500, 0), listed(501, 0)], [500, 500]);
    assert_eq!([listed(500, 500), listed(500, 501)], [1_000, 1_000]);
}
