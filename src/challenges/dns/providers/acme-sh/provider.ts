// Sets records through one of acme.sh's DNS scripts, and what can be told of a script without running it.
import { Semaphore } from '../../../../base/concurrency.ts';
import { AcmeError, invalidInput } from '../../../../base/errors.ts';
import { readUserFile } from '../../../../base/user-file.ts';
import type { Variables } from '../../../../hooks/acme-sh/assignments.ts';
import { folderFor } from '../../../../hooks/acme-sh/folder.ts';
import type { Script } from '../../../../hooks/acme-sh/locate.ts';
import { callScript, scriptVariables } from '../../../../hooks/acme-sh/run.ts';
import type { ProviderTools } from '../../definition.ts';
import type { DnsProvider } from '../../provider.ts';
import { addAndRemove, applyChange, type Change } from '../change.ts';

interface Source {
  /** Such as `dns_cf`. */
  api: string;
  text: string;
}

/**
 * Scripts that add a value beside others and remove only that one. No script declares this, and even dns_aws removes
 * the whole set, so a script gets on this list by a run with two values at one name.
 */
const HOLDS_SEVERAL = ['dns_cf', 'dns_desec', 'dns_dgon', 'dns_gandi_livedns', 'dns_gd', 'dns_porkbun', 'dns_vultr'];

/**
 * Where a script's own list will not do. Without these, dns_aws asks the instance metadata service, and dns_acmedns
 * registers an account and waits for a key press. dns_gcloud needs none.
 */
const INDISPENSABLE: Record<string, string[]> = {
  dns_aws: ['AWS_ACCESS_KEY_ID', 'AWS_SECRET_ACCESS_KEY'],
  dns_acmedns: ['ACMEDNS_USERNAME', 'ACMEDNS_PASSWORD', 'ACMEDNS_SUBDOMAIN'],
  dns_gcloud: [],
};

/** Many scripts read a whole set or zone and write it back, so calls take turns, across certificates too. */
const turns = new Semaphore(1);

export function scriptProvider(script: Script, envFile: string | undefined, tools: ProviderTools): DnsProvider {
  const { clock, log, hookTimeout: timeout } = tools;
  const api = script.name;
  const source: Source = { api, text: readUserFile(script.file).text };
  const { inherited, given } = scriptVariables(variablesOf(source), tools.env, envFile);
  const place = envFile ?? 'a file, and name that in acme_sh.env_file';
  const missing = missingVariables(source, given);
  if (isBoundToFail(source, given))
    throw invalidInput(`${api} needs ${missing}`, `Put NAME='value' lines in ${place}.`);
  if (given.AZUREDNS_MANAGEDIDENTITY === 'true' && api === 'dns_azure') {
    throw invalidInput(
      'a managed identity is not supported, since it comes from the instance metadata service',
      `Put a service principal's AZUREDNS_TENANTID, AZUREDNS_APPID and AZUREDNS_CLIENTSECRET in ${place}.`,
    );
  }
  const hint = 'Check its variables: many scripts report a wrong token as an invalid domain.';
  const unset = missing && ` It also lists ${missing}, which ${envFile ?? 'the environment'} does not set.`;
  const call = { script, given, inherited, timeout, hint, folder: folderFor(tools.baseDir, api, envFile) };

  async function attempt({ verb, record, signal }: Change): Promise<void> {
    // dns_duckdns puts the value into a URL as it is, which would garble the user's own value when we put it back.
    const value = api === 'dns_duckdns' ? encodeURIComponent(record.value) : record.value;
    const name = `${api}_${verb === 'set' ? 'add' : 'rm'}`;
    await callScript({ ...call, command: [name, record.name, value] }, { clock, log, signal }).catch(
      (error: unknown) => {
        if (!(error instanceof AcmeError) || error.code !== 'hook-failed') throw error;
        throw new AcmeError('refused', error.message, { hint: `${error.hint ?? ''}${unset}`.trim() });
      },
    );
  }

  return {
    name: 'acme.sh',
    slot: () => (HOLDS_SEVERAL.includes(api) ? undefined : `acme.sh ${api}`),
    ...addAndRemove((change) => turns.run(() => applyChange(tools, change, () => attempt(change)))),
  };
}

/** The variables that the script lists or saves. */
function variablesOf(script: Source): string[] {
  const saved = script.text.matchAll(/_(?:read|save)(?:account|domain)conf(?:_mutable)? +["']?(\w+)/g);
  return [...waysToSignIn(script).flat(), ...[...saved].map(([, name = '']) => name)];
}

/** What the script asks for and is not given, as "A, B; or C". Empty if some way to sign in is complete. */
export function missingVariables(script: Source, given: Variables): string {
  const ways = waysToSignIn(script);
  const begun = ways.filter((names) => names.some((name) => given[name]));
  const missing = (begun.length > 0 ? begun : ways).map((names) => names.filter((name) => !given[name]).join(', '));
  return missing.includes('') ? '' : missing.join('; or ');
}

/** A script's list proves little: dns_cf's has an id that it can do without. So we refuse only if nothing is given. */
export function isBoundToFail(script: Source, given: Variables): boolean {
  const isCertain = script.api in INDISPENSABLE || !Object.values(given).some(Boolean);
  return isCertain && missingVariables(script, given) !== '';
}

/** The required variables under each of "Options:" and "OptionsAlt:" in the script's `dns_X_info`. */
function waysToSignIn({ api, text }: Source): string[][] {
  const known = INDISPENSABLE[api];
  if (known) return [known];
  const [, info = ''] = /^dns_\w+_info='([^']*)'/m.exec(text) ?? [];
  const code = text.replace(info, '');
  return [...info.matchAll(/^Options(?:Alt)?:.*\n((?:[ \t].*\n?)*)/gm)]
    .map(([, lines = '']) =>
      [...lines.matchAll(/^[ \t]+(\w+)(.*)/gm)].flatMap(([, name = '', about = '']) =>
        /optional|default|only required/i.test(about) || !code.includes(name) ? [] : name,
      ),
    )
    .filter((names) => names.length > 0);
}
