// certbot's tree: renewal/NAME.conf says how to renew what live/NAME links to in archive/NAME.

import { createPrivateKey } from 'node:crypto';
import { existsSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import * as v from 'valibot';
import { LETS_ENCRYPT, PRESETS } from '../../acme/presets.ts';
import { attempt, invalidInput } from '../../base/errors.ts';
import { listFolder } from '../../base/fs/disk.ts';
import { tryJson } from '../../base/json.ts';
import {
  combine,
  type OldAccount,
  type OldCertificate,
  type OldTree,
  type PemFile,
  type Translation,
} from '../model.ts';
import {
  accountOrTodo,
  copiesTo,
  mainNameFirst,
  oldAccount,
  readCertificateFiles,
  readOldFile,
  successorOf,
} from '../old-files.ts';
import { translateAuthenticator } from './challenges.ts';
import { Options, readCliIni, readConfigObj, type Section } from './config-files.ts';
import { translateHooks } from './hooks.ts';

export function readTree(tree: string, env: NodeJS.ProcessEnv): OldTree {
  const userConfig = env.XDG_CONFIG_HOME || join(env.HOME || '/root', '.config');
  const cliIni = new Map(
    [tree, join(userConfig, 'letsencrypt')].flatMap((folder) => [...readCliIni(join(folder, 'cli.ini'))]),
  );
  const renewed = listFolder(join(tree, 'renewal')).flatMap((file) => /^([^.].*)\.conf$/s.exec(file)?.[1] ?? []);
  const live = listFolder(join(tree, 'live')).filter((name) => existsSync(join(tree, 'live', name, 'cert.pem')));
  return {
    folders: [tree],
    certificates: [...new Set([...renewed, ...live])].map((name) => ({
      name,
      read: () => readLineage(tree, name, cliIni, env),
    })),
    todos: [],
    stopCommands: [
      'systemctl disable --now certbot.timer    # or snap.certbot.renew.timer, or certbot-renew.timer',
      '# Comment out any "certbot renew" in /etc/cron.d/certbot and in "crontab -e".',
      '# Hooks given only on such a line were not seen: add them to the config.',
    ],
  };
}

function readLineage(tree: string, name: string, cliIni: Section, env: NodeJS.ProcessEnv): OldCertificate {
  const file = join(tree, 'renewal', `${name}.conf`);
  const sections = readConfigObj(file);
  if (!sections.has('renewalparams')) throw invalidInput(`${file} has no [renewalparams]`);
  const recorded = new Options(sections.get(''), sections.get('renewalparams'));
  // cli.ini counts as the command line, which wins; but it does not say who issued this certificate.
  const options = new Options(sections.get(''), sections.get('renewalparams'), cliIni);
  const server = recorded.text('server') ?? LETS_ENCRYPT;
  const directoryUrl = successorOf(server) ?? server;
  const place = { here: tree, there: /^(\/.*)\/live\/[^/]+\/[^/]+$/s.exec(recorded.text('cert') ?? '')?.[1] ?? tree };

  const pathOf = (kind: string): string => livePath(tree, recorded.text(kind) ?? join('live', name, `${kind}.pem`));
  const paths: Record<PemFile, string> = {
    'privkey.pem': pathOf('privkey'),
    'cert.pem': pathOf('cert'),
    'chain.pem': pathOf('chain'),
    'fullchain.pem': pathOf('fullchain'),
  };
  const set = readCertificateFiles(paths);
  const names = mainNameFirst(name, set.names);
  const { account, todos } = accountOrTodo(() => readAccount(tree, directoryUrl, recorded.text('account')));
  const challenge = translateAuthenticator({ options, place, names }, sections.get('webroot_map'), env);
  return {
    alias: name,
    set: { ...set, names },
    directoryUrl,
    account,
    copies: copiesTo(paths),
    ...combine(
      { todos },
      translateOrderSettings(options, directoryUrl, env),
      translateProfile(options, directoryUrl),
      challenge,
      translateHooks({ options, place, names }, dirname(paths['cert.pem']), challenge.isAnswered),
    ),
  };
}

/** A tree that was copied, or is a container's volume, still names the place where certbot saw it. */
function livePath(tree: string, recorded: string): string {
  const path = resolve(tree, recorded);
  const lineage = dirname(path);
  return basename(dirname(lineage)) === 'live' ? join(tree, 'live', basename(lineage), basename(path)) : path;
}

function translateOrderSettings(options: Options, directoryUrl: string, env: NodeJS.ProcessEnv): Partial<Translation> {
  const preset = PRESETS.find((ca) => ca.directoryUrl === directoryUrl);
  const margin = options.text('renew_before_expiry');
  const renewDays = margin === undefined ? undefined : daysIn(margin);
  const isPaused = options.flag('autorenew') === false;
  return {
    settings: {
      enabled: isPaused ? false : undefined,
      contact: options.text('email'),
      ca_bundle: preset ? undefined : env.REQUESTS_CA_BUNDLE && resolve(env.REQUESTS_CA_BUNDLE),
      insecure: options.flag('no_verify_ssl') || undefined,
      key_renew: options.flag('reuse_key') ? false : undefined,
      renew_days: renewDays,
      preferred_chain: options.text('preferred_chain'),
      ocsp_must_staple: (options.flag('must_staple') && !preset?.noOcsp) || undefined,
      skip_failing_names: options.flag('allow_subset_of_names') || undefined,
    },
    todos: [
      ...(isPaused ? ['certbot did not renew it (autorenew is off). Remove "enabled: false" to have it renewed.'] : []),
      ...(margin !== undefined && renewDays === undefined
        ? [`"renew_before_expiry = ${margin}" does not carry over. Set renew_days, if the default does not suit you.`]
        : []),
    ],
  };
}

/** certbot does without a preferred profile that the CA lacks, where `profile` would fail every order. */
function translateProfile(options: Options, directoryUrl: string): Partial<Translation> {
  const [required, preferred] = [options.text('required_profile'), options.text('preferred_profile')];
  const known = PRESETS.find((ca) => ca.directoryUrl === directoryUrl)?.policy?.profiles ?? {};
  if (required || !preferred || Object.hasOwn(known, preferred))
    return { settings: { profile: required ?? preferred } };
  return {
    todos: [
      `the preferred profile ${preferred} does not carry over. If the CA offers it, set profile and run "acme check".`,
    ],
  };
}

const DAYS_PER_UNIT: Record<string, number> = { hour: 1 / 24, day: 1, week: 7, month: 30 };

function daysIn(interval: string): number | undefined {
  const [, count, unit = 'day'] = /^(\d+) *(?:(hour|day|week|month)s?)?$/.exec(interval.toLowerCase()) ?? [];
  return count === undefined ? undefined : Number((Number(count) * (DAYS_PER_UNIT[unit] ?? 1)).toFixed(2));
}

const JwkSchema = v.record(v.string(), v.string());
const RegistrationSchema = v.object({ uri: v.pipe(v.string(), v.url()) });

/** Without an id, certbot uses the CA's only account. */
function readAccount(tree: string, directoryUrl: string, id: string | undefined): OldAccount {
  // certbot falls back on the accounts of the API that the CA had before.
  const hosts = listFolder(join(tree, 'accounts')).filter((host) => successorOf(`https://${host}`) === directoryUrl);
  const folders = [directoryUrl.replace(/^\w+:\/\//, ''), ...hosts.map((host) => `${host}/directory`)].map((path) =>
    join(tree, 'accounts', path),
  );
  const [chosen] = folders.flatMap((folder) => {
    const ids = listFolder(folder);
    return ids
      .filter((other) => other === id || (id === undefined && ids.length === 1))
      .map((found) => join(folder, found));
  });
  if (chosen === undefined) throw invalidInput(`its account is not in ${folders[0]}`);
  const keyFile = join(chosen, 'private_key.json');
  const jwk = tryJson(JwkSchema, readOldFile(keyFile).toString());
  const key = jwk && attempt(() => createPrivateKey({ key: jwk, format: 'jwk' }));
  if (!key) throw invalidInput(`${keyFile} is not a private key`);
  const registration = attempt(() => readOldFile(join(chosen, 'regr.json')).toString());
  return oldAccount(key, tryJson(RegistrationSchema, registration ?? '')?.uri);
}
