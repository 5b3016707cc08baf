import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { stringify } from 'yaml';
import { resolveCa } from '../../acme/providers.ts';
import { invalidInput } from '../../base/errors.ts';
import { Findings, flagLayer } from '../../config/layer.ts';
import { allOf } from '../../config/load.ts';
import { locate } from '../../config/locate.ts';
import { SETTING_NAMES, TABLE } from '../../config/table.ts';
import { quote } from '../../hooks/shell.ts';
import { isWildcard } from '../../pki/names.ts';
import { entryAt } from '../../store/disk.ts';
import { type Answers, checkDomains, duckDnsLine } from '../init/answers.ts';
import { askAll, askForToken } from '../init/questions.ts';
import { cronLine, systemdUnits } from '../init/schedules.ts';
import type { Invocation } from '../invocation.ts';
import { print } from '../streams.ts';

const TOKEN_FILE = 'duckdns.token';

export async function run(invocation: Invocation): Promise<number> {
  const given = invocation.value('--config');
  const isSettingUp = invocation.has('--duckdns') || invocation.has('--domain');
  const schedule = invocation.has('--systemd') ? systemdUnits : invocation.has('--cron') ? cronLine : undefined;
  if (schedule && !isSettingUp) {
    const { file } = locate({ file: given, env: process.env, cwd: process.cwd(), program: process.argv[1] ?? '' });
    if (!file || !existsSync(file))
      throw invalidInput('there is no config file to schedule', 'Run "acme init" first, or name one with --config.');
    print(schedule(file));
    return 0;
  }

  const file = resolve(given ?? 'config.yaml');
  const [domainsFile, tokenFile] = [join(dirname(file), 'domains.txt'), join(dirname(file), TOKEN_FILE)];
  const taken = [file, domainsFile].find(entryAt);
  if (taken)
    throw invalidInput(`${taken} exists already, and nothing was written`, 'Edit it, or run this in another folder.');
  const { domains, token, settings } = await gather(invocation, isSettingUp, existsSync(tokenFile));
  const duckDns =
    token === undefined
      ? {}
      : { challenge: 'dns-01', dns: { provider: 'duckdns' }, duckdns: { token_file: TOKEN_FILE } };

  mkdirSync(dirname(file), { recursive: true });
  const create = (path: string, text: string, mode = 0o644): void => {
    writeFileSync(path, text, { flag: 'wx', mode });
    print(`Wrote ${path}`);
  };
  const lacksToken = token === '' && !existsSync(tokenFile);
  if (token !== undefined && !existsSync(tokenFile)) create(tokenFile, token && `${token}\n`, 0o600);
  create(domainsFile, `# One certificate a line.\n${domains}\n`);
  create(file, `# "man acme" lists every setting.\n${stringify({ ...duckDns, ...settings }, { lineWidth: 0 })}`);

  const acme = given ? `acme --config ${quote(file)}` : 'acme';
  if (lacksToken) print(`\nPut your token, from the top of duckdns.org, into ${tokenFile}`);
  print(`\nNext:\n  ${acme} --register --accept-terms\n  ${acme} check\n  ${acme} renew`);
  print(schedule ? `\n${schedule(file)}` : `  ${acme} init --cron    # prints the line for "crontab -e"`);
  return 0;
}

async function gather(invocation: Invocation, hasFlags: boolean, hasTokenFile: boolean): Promise<Answers> {
  const isInteractive = process.stdin.isTTY && process.stdout.isTTY;
  const knownToken = process.env.DUCKDNS_TOKEN?.trim();
  const settings = settingsFromFlags(invocation);
  if (!hasFlags && !isInteractive) {
    throw invalidInput(
      'there is no terminal to ask questions on',
      'Use --duckdns SUBDOMAIN, or --domain NAMES with --wellknown FOLDER or --listen :80.',
    );
  }
  if (!hasFlags) {
    const answers = await askAll(knownToken);
    return { ...answers, settings: { ...answers.settings, ...settings } };
  }
  const subdomain = invocation.value('--duckdns');
  const { domains: names, alias } = invocation.parsed.settings;
  const domains = [names?.join(' ') ?? duckDnsLine(subdomain ?? ''), ...(alias?.slice(-1) ?? [])].join(' > ');
  const hasWildcard = checkDomains(domains, '--domain').some(isWildcard);
  if (subdomain !== undefined) {
    return { domains, settings, token: knownToken || (isInteractive && !hasTokenFile ? await askForToken() : '') };
  }
  if (hasWildcard && settings.challenge !== 'dns-01')
    throw invalidInput('a wildcard needs dns-01', 'Use --duckdns, or --challenge dns-01 with --hook.');
  const isAnswered = settings.wellknown || settings.listen || settings.hook;
  return {
    domains,
    settings: isAnswered ? settings : { ...settings, listen: settings.challenge === 'tls-alpn-01' ? ':443' : ':80' },
  };
}

/** Each setting given as a flag, checked and with its paths made absolute. */
function settingsFromFlags(invocation: Invocation): Answers['settings'] {
  const findings = new Findings();
  const { values } = flagLayer(invocation.parsed.settings, findings, process.cwd());
  if (findings.errors.length > 0) throw allOf(findings.errors);
  const entries = SETTING_NAMES.filter(
    (name) => values.get(name) !== undefined && name !== 'domains' && name !== 'alias',
  )
    .filter((name) => !TABLE[name].key.includes('.'))
    .map((name) => {
      const { key, type } = TABLE[name];
      const value = values.get(name);
      return [key, Array.isArray(value) ? value.map((item) => type.format([item])) : type.format(value)];
    });
  const settings: Answers['settings'] = Object.fromEntries(entries);
  if (typeof settings.ca === 'string') resolveCa(settings.ca);
  const reload = invocation.value('--reload');
  return reload ? { ...settings, reload } : settings;
}
