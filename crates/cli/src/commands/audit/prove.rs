//! `agentkeys audit prove`: from receipts to the proofs that a chain takes.

use super::history::{Source, Spinner};
use crate::context::{Affects, Context};
use crate::{files, output};
use agentkeys_auditor::{CheckedReceipt, History, ReceiptOutcome as Outcome};
use agentkeys_client::receipt::{Receipt, Statement};
use agentkeys_client::{Account, Block, Call, Event};
use agentkeys_limits::{
    Accused, AuditId, Dossier, FIRST_LEAF, Log, Promise, Rival, SessionId, Subject, Witness,
};
use anyhow::{Context as _, Result, bail, ensure};
use serde_json::{Value, json};
use std::collections::{BTreeMap, HashMap, hash_map::Entry};
use std::path::Path;

/// The most lines of one file for which a proof is looked for.
const MAX_CASES: usize = 100;

type Opened = (Statement, Promise);

/// Whether the worker did not keep a line's record.
fn is_missing(found: &CheckedReceipt) -> bool {
    found.repeats.is_none()
        && matches!(found.outcome, Outcome::Omitted | Outcome::Reused | Outcome::Lost)
}

/// Whether a line has a leaf that the worker signed for and did not replace.
fn is_kept_leaf(found: &CheckedReceipt) -> bool {
    let seq = found.audit_id.as_deref().and_then(|id| id.rsplit('-').next()?.parse().ok());
    let is_replaced = matches!(found.outcome, Outcome::Omitted | Outcome::Reused);
    seq >= Some(FIRST_LEAF)
        && found.repeats.is_none()
        && found.outcome != Outcome::Invalid
        && !is_replaced
}

/// A line that may convict its worker.
struct Case<'a> {
    found: &'a CheckedReceipt,
    own: Opened,
    /// Another receipt in the file, with the same number or for the leaf before.
    other: Option<Promise>,
    /// Whether the fault is in what the receipt says, and not in what became of it.
    is_breach: bool,
}

/// The receipts of a file, by their lines and by their names. They are opened only when asked for.
struct File<'a> {
    lines: Vec<&'a str>,
    by_id: HashMap<&'a str, Vec<u64>>,
}

impl<'a> File<'a> {
    fn new(text: &'a str, found: &'a [CheckedReceipt]) -> Self {
        let mut by_id = HashMap::<_, Vec<_>>::new();
        for it in found.iter().filter(|it| it.repeats.is_none() && it.outcome != Outcome::Invalid) {
            it.audit_id.iter().for_each(|id| by_id.entry(id.as_str()).or_default().push(it.line));
        }
        Self { lines: text.split('\n').collect(), by_id }
    }

    fn open(&self, line: u64) -> Option<Opened> {
        let text = self.lines.get(usize::try_from(line).ok()?.checked_sub(1)?)?;
        let mut fields: Value = serde_json::from_str(text.trim_start_matches('\u{feff}')).ok()?;
        let inner = fields.get_mut("receipt").map(Value::take).unwrap_or(fields);
        serde_json::from_value::<Receipt>(inner).ok()?.promise().ok()
    }

    /// The receipts of the same worker and epoch as `found` that have the number `seq`.
    fn numbered(&self, found: &CheckedReceipt, seq: u64) -> impl Iterator<Item = Opened> {
        let epoch =
            found.audit_id.as_deref().and_then(|id| id.rsplit_once('-')).map(|parts| parts.0);
        let lines = self.by_id.get(format!("{}-{seq}", epoch.unwrap_or_default()).as_str());
        lines.cloned().into_iter().flatten().filter_map(|line| self.open(line))
    }

    /// The lines whose records the worker did not keep.
    fn missing(&self, found: &'a [CheckedReceipt]) -> impl Iterator<Item = Case<'a>> {
        found.iter().filter(|it| is_missing(it)).filter_map(|found| {
            let own = self.open(found.line)?;
            let twins = self.numbered(found, own.1.seq).map(|(_, promise)| promise);
            Some(Case {
                found,
                other: { twins }.find(|twin| twin.entry != own.1.entry),
                own,
                is_breach: false,
            })
        })
    }

    /// The lines whose leaves are in breach by themselves, or beside the file's receipt for the leaf
    /// before. They need no checkpoint, and no tile.
    async fn breaches(&self, state: &Block, found: &'a [CheckedReceipt]) -> Result<Vec<Case<'a>>> {
        let mut known = HashMap::<(Account, u32, SessionId), Option<(Dossier, Log)>>::new();
        let (mut cases, seen_at) = (Vec::new(), state.time().await?.max(crate::parse::now()));
        for found in found.iter().filter(|it| is_kept_leaf(it)) {
            let Some(own) = self.open(found.line) else {
                continue;
            };
            let (AuditId { worker, epoch, seq }, Some(leaf)) = (own.0.audit_id, &own.0.leaf) else {
                continue;
            };
            let Subject::Session(id) = leaf.record.subject else { continue };
            let terms = match known.entry((worker, epoch, id)) {
                Entry::Occupied(entry) => entry.into_mut(),
                Entry::Vacant(entry) => {
                    let log = state.log_of(worker, epoch).await?.unwrap_or_default();
                    entry.insert(state.dossier(id).await?.map(|dossier| (dossier, log)))
                }
            };
            let Some((dossier, log)) = terms else { continue };
            let before = self.numbered(found, FIRST_LEAF.saturating_add(leaf.previous));
            let before =
                { before }.next().filter(|_| leaf.counter > 0 && leaf.previous < seq - FIRST_LEAF);
            let earlier = before.as_ref().map(|(said, _)| (leaf.previous, said.leaf.as_ref()));
            if dossier
                .judge(log, Accused { leaf, place: seq - FIRST_LEAF, seen_at }, earlier)
                .is_err()
            {
                cases.push(Case {
                    found,
                    other: before.map(|(_, promise)| promise),
                    own,
                    is_breach: true,
                });
            }
        }
        Ok(cases)
    }

    async fn cases(&self, state: &Block, found: &'a [CheckedReceipt]) -> Result<Vec<Case<'a>>> {
        let mut cases = self.breaches(state, found).await?;
        let lines = Vec::from_iter(cases.iter().map(|case| case.found.line));
        cases.extend(
            self.missing(found).filter(|it| !lines.contains(&it.found.line)).take(MAX_CASES),
        );
        cases.sort_by_key(|case| case.found.line);
        cases.truncate(MAX_CASES);
        Ok(cases)
    }
}

impl Case<'_> {
    /// The proof that `state` would take. An error says why there is none.
    async fn proof(&self, state: &Block, history: &History) -> Result<Call> {
        let Self { found, own: (said, promise), other, is_breach } = self;
        let (id @ AuditId { worker, epoch, .. }, place) = (said.audit_id, promise.place());
        let has_pallet = if place.is_some() { state.has_checkpoints() } else { state.has_bonds() };
        ensure!(
            has_pallet,
            "this chain's runtime takes no such proof; it needs pallet-worker-bond"
        );
        let proved = match said.record.subject {
            Subject::Session(session) => state.proved_for(id, session).await?,
            Subject::User(_) => state.proved(id).await?,
        };
        ensure!(proved != Some(true), "it has been proved already");
        for key in [promise].into_iter().chain(other).map(|it| Account(it.key)) {
            ensure!(
                state.binds(worker, key).await?,
                "the key that signed was retired too long ago"
            );
        }
        if other.is_none() && found.outcome == Outcome::Reused {
            bail!("both receipts say the same, so the chain cannot tell that there were two reads");
        }
        let Some(place) = place else {
            let rival = match (other, found.outcome, found.block) {
                (Some(other), ..) => Rival::Promised(other.clone()),
                (None, Outcome::Omitted, Some(block)) => {
                    let taken = state.taken(id, block).await?;
                    taken.context(
                        "the chain no longer keeps the end of the batch that took its number",
                    )?
                }
                _ if state.is_uncounted_loss(id).await? => Rival::Closed,
                _ => bail!("its epoch counts as lost already, or is older than the chain's bonds"),
            };
            return Ok(Call::ProveOmission {
                worker,
                promise: promise.clone().into(),
                rival: rival.into(),
            });
        };
        let other = match (other, found.outcome) {
            (Some(other), _) => Some(Witness::Promised(other.clone())),
            (None, Outcome::Omitted) => {
                Some(history.witness(worker, epoch, place).await?.context(
                    "nobody shows the entry that took its place; use `agentkeys audit demand`",
                )?)
            }
            (None, _) if *is_breach => None,
            (None, _) => bail!("its log counts as lost already"),
        };
        let accused = Box::new(Witness::Promised(promise.clone()));
        Ok(Call::ProveFault { worker, epoch, accused, other: other.map(Box::new) })
    }
}

/// For each line that may convict its worker, nothing if `audit prove` would succeed, and else why not.
pub async fn outlook(
    ctx: &Context,
    history: &History,
    text: &str,
    found: &[CheckedReceipt],
) -> Result<BTreeMap<u64, Option<String>>> {
    let mut outlook = BTreeMap::new();
    if !found.iter().any(|it| is_missing(it) || is_kept_leaf(it)) {
        return Ok(outlook);
    }
    let (file, state) = (File::new(text, found), ctx.state().await?);
    for case in file.cases(&state, found).await? {
        outlook.insert(
            case.found.line,
            case.proof(&state, history).await.err().map(|why| format!("{why:#}")),
        );
    }
    Ok(outlook)
}

pub async fn run(ctx: &Context, path: &Path, source: Source) -> Result<()> {
    let text = files::read_text(path, files::LARGE)?;
    ctx.signer().await?;
    let spinner = Spinner::default();
    let history = source.open(ctx, &spinner).await?;
    let verdict = agentkeys_auditor::verify(&history, text.as_bytes()).await;
    spinner.clear();
    let found = verdict.with_context(|| format!("cannot verify {}", path.display()))?.receipts;
    let (file, mut rows) = (File::new(&text, &found), Vec::new());
    let cases = file.cases(&ctx.state().await?, &found).await?;
    ensure!(
        !cases.is_empty(),
        "no receipt in the file shows a fault; see `agentkeys audit verify`"
    );
    for case in cases {
        // Each from the latest state, since a path must lead to a recent checkpoint.
        let proved = async {
            ctx.submit(case.proof(&ctx.state().await?, &history).await?, Affects::Nobody).await
        };
        let (fault, message) = match proved.await {
            Ok(receipt) => {
                let fault = receipt.events.iter().find_map(|event| match event {
                    Event::FaultProved { fault, .. } => Some(output::name(fault)),
                    _ => None,
                });
                let fault = fault.unwrap_or("lost".into());
                let message =
                    format!("proved {} in block {}", fault.replace('_', " "), receipt.block);
                (Some(fault), message)
            }
            Err(why) => (None, format!("not proved: {why:#}")),
        };
        let CheckedReceipt { line, audit_id, .. } = case.found;
        if !ctx.json {
            let id = audit_id.as_deref().unwrap_or_default();
            output::line(output::clean(&format!("line {line}: {id}: {message}")));
        }
        rows.push(json!({ "line": line, "audit_id": audit_id, "proved": fault.is_some(), "fault": fault, "message": message }));
    }
    if ctx.json {
        output::json(&rows);
    }
    ensure!(rows.iter().any(|row| row["proved"] == true), "nothing was proved");
    if rows.iter().any(|row| row["proved"] == true && row["fault"] != "lost")
        && ctx.state().await?.has_bonds()
    {
        output::note("`agentkeys bond claim WORKER` turns proved lies into slashes.");
    }
    Ok(())
}
