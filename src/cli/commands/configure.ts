import { dirname } from 'node:path';
import { invalidInput } from '../../base/errors.ts';
import { quote } from '../../hooks/shell.ts';
import type { CertificateSpec } from '../../renewal/settings.ts';
import { applyUndo, hasUnfinishedEdit, mayEdit, reloadTime, withServerLock } from '../../web-servers/apply.ts';
import type { SiteCertificate } from '../../web-servers/assign.ts';
import { siteCertificates } from '../../web-servers/certificates.ts';
import { CHALLENGE_FOLDER, ServerControl } from '../../web-servers/control.ts';
import { type Plan, planEdit } from '../../web-servers/plan.ts';
import { aliasesIn } from '../../web-servers/scope.ts';
import type { Invocation } from '../invocation.ts';
import { canAsk } from '../prompt.ts';
import { carryOut, printDiff, printLeftovers, proposeEdit, refuseUnwritable, requireConsent } from '../site-edits.ts';

export async function run(invocation: Invocation): Promise<number> {
  const [name = '', ...words] = invocation.parsed.arguments;
  const isUndo = invocation.has('--undo');
  if (isUndo && invocation.has('--redirect'))
    throw invalidInput('--undo takes the redirect out, so it does not go with --redirect');
  // Taking all lines out needs no config, which may be gone by then.
  const config = isUndo && words.length === 0 ? undefined : await invocation.load('certificates');
  const specs = config?.certificates ?? [];
  const named = (config && !isUndo && invocation.aliases(config, words)) || words;
  const rejected = config?.rejected.find(({ alias }) => !isUndo && (named.length === 0 || named.includes(alias)));
  if (rejected) throw rejected.error;

  const control = await ServerControl.find(name);
  const { context } = invocation;
  const work = (): Promise<number> => (isUndo ? undo : configure)(invocation, control, specs, named);
  if (mayEdit(control) && !invocation.has('--dry-run')) return withServerLock(control, context, work);
  if (hasUnfinishedEdit(control)) {
    context.log.warn(
      'an earlier run was stopped while it changed these files; the next one that may write puts them back first',
    );
  }
  return work();
}

async function configure(
  invocation: Invocation,
  control: ServerControl,
  specs: CertificateSpec[],
  named: string[],
): Promise<number> {
  const { context } = invocation;
  const { server } = control;
  const chosen = specs.filter(({ alias, settings }) => (named.length > 0 ? named.includes(alias) : settings.enabled));
  if (chosen.length === 0)
    throw invalidInput('no certificate is listed', `Run "acme add NAME", or "acme init --${server.name}".`);
  const certificates = siteCertificates(specs, context.clock.now());
  const config = control.read();
  const options = { add: chosen.map(({ alias }) => alias), redirect: invocation.has('--redirect') };
  const isAsking = canAsk() && mayEdit(control) && !invocation.has('--yes') && !invocation.has('--dry-run');
  const { plan } = await proposeEdit(config, certificates, options, isAsking);
  for (const warning of plan.warnings) context.log.warn(warning);

  let { leftovers } = plan;
  if (!mayEdit(control) || invocation.has('--dry-run')) {
    printLeftovers(server, leftovers, context);
    if (!invocation.has('--dry-run')) refuseUnwritable([dirname(control.mainFile)]);
  } else {
    await getConsent(invocation, control, plan);
    leftovers = await carryOut(control, config, plan, reloadTime(chosen), context);
    printLeftovers(server, leftovers, context);
  }
  if (plan.changes.length === 0 && leftovers.length === 0) context.log.done('there is nothing to change');
  if (!isAsking && plan.changes.length > 0 && plan.redirectOffer.length > 0) {
    context.log.info(`to redirect HTTP to HTTPS too, run this with --redirect`);
  }
  for (const spec of chosen) advise(spec, certificates, plan, control, invocation);
  return Number(leftovers.length > 0);
}

/** The edit alone does not keep a certificate renewed and served. */
function advise(
  { alias, settings }: CertificateSpec,
  certificates: SiteCertificate[],
  plan: Plan,
  control: ServerControl,
  { context }: Invocation,
): void {
  const log = context.log.about(alias);
  const certificate = certificates.find((each) => each.alias === alias);
  const hasTls = plan.uses.tls.some((use) => use.certificate.alias === alias);
  if (!certificate?.isIssued && !hasTls) {
    // Without --force, a back-off would only repeat the failure that this edit has mended.
    log.info(
      `there is no certificate to serve yet. Run "acme renew --force --only ${quote(alias)}", and then "acme configure ${control.server.name}" again`,
    );
  }
  if (hasTls && !settings.reload && settings.hook.length === 0) {
    log.warn(
      `${control.server.title} will not notice a renewal. Add this to the config: reload: ${control.reloadCommand}`,
    );
  }
  const hasOwnListener = settings.listen !== undefined && !settings.beforeOrder;
  const isUnanswered =
    !settings.listen && settings.hook.length === 0 && !settings.store && certificate?.challengeFolders.size === 0;
  if (settings.challenge === 'http-01' && (hasOwnListener || isUnanswered)) {
    const setting = `"wellknown: ${CHALLENGE_FOLDER}"${settings.listen ? ' in place of "listen"' : ''}`;
    log.warn(
      `it gets no challenge path. For ${control.server.title} to answer the CA, set ${setting}, and run this again`,
    );
  }
}

async function undo(
  invocation: Invocation,
  control: ServerControl,
  specs: CertificateSpec[],
  named: string[],
): Promise<number> {
  const { context } = invocation;
  const config = control.read();
  const marked = config.files.flatMap((file) => aliasesIn(file));
  const unknown = named.find((alias) => !marked.includes(alias) && !specs.some((spec) => spec.alias === alias));
  if (unknown)
    throw invalidInput(
      `no certificate has the alias "${unknown}"`,
      `There are lines for: ${[...new Set(marked)].join(', ') || 'none'}.`,
    );
  const remove = named.length > 0 ? named : marked;
  const plan = planEdit(config, siteCertificates(specs, context.clock.now()), { add: [], remove });
  for (const change of plan.changes) printDiff(change);
  const stuck = config.files.filter(
    (file) =>
      aliasesIn(file).some((alias) => remove.includes(alias)) && !plan.changes.some(({ path }) => path === file.path),
  );
  if (stuck.length > 0) for (const warning of plan.warnings) context.log.error(warning);
  else if (plan.changes.length === 0) context.log.done('there are no lines of ours to take out');

  if (plan.changes.length > 0 && !invocation.has('--dry-run')) {
    refuseUnwritable([...plan.changes.map(({ path }) => path), dirname(control.mainFile)]);
    await getConsent(invocation, control, plan);
    await applyUndo(control, config.sites, plan, context);
    context.log.done(`took our lines out of ${plan.changes.map(({ path }) => path).join(', ')}`);
    context.log.info('the certificates are still listed, and may now fail to renew; "acme remove ALIAS" drops one');
  }
  return Number(stuck.length > 0);
}

async function getConsent(invocation: Invocation, { server }: ServerControl, { changes }: Plan): Promise<void> {
  if (changes.length === 0 || invocation.has('--yes')) return;
  if (!canAsk()) throw invalidInput('nothing was changed, since there is no terminal to ask on', 'Add --yes.');
  await requireConsent(server);
}
