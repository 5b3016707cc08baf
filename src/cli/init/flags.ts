import { resolveCa } from '../../acme/presets.ts';
import { invalidInput } from '../../base/errors.ts';
import { isDnsChallenge } from '../../challenges/settings.ts';
import { defaultSettings, Findings, flagLayer, merge } from '../../config/layer.ts';
import { allOf } from '../../config/load.ts';
import { unmetRequirements } from '../../config/requirements.ts';
import { SETTING_NAMES, TABLE } from '../../config/table.ts';
import type { Invocation } from '../invocation.ts';
import { type Answers, duckDnsAnswers, duckDnsLine, plainAnswers, type Written } from './answers.ts';

export function hasNames(invocation: Invocation): boolean {
  return invocation.has('--duckdns') || invocation.has('--domain');
}

/** Just what the flags say, with no defaults. */
export function flaggedAnswers(invocation: Invocation): Answers {
  const settings = settingsFromFlags(invocation);
  return hasNames(invocation) ? { ...answersFromFlags(invocation, settings), settings } : { domains: '', settings };
}

export function answersFromFlags(invocation: Invocation, settings: Written): Answers {
  const subdomain = invocation.value('--duckdns');
  const { domains: names, alias = [] } = invocation.parsed.settings;
  if (alias.length > 0 && names?.some((text) => text.includes(';'))) {
    throw invalidInput(
      '--alias names one certificate',
      "With several, write each one's after it: 'a.org > a; b.org > b'.",
    );
  }
  const domains = [names?.join(' ') ?? duckDnsLine(subdomain ?? ''), ...alias.slice(-1)].join(' > ');
  return (subdomain === undefined ? plainAnswers : duckDnsAnswers)(domains, settings, '--domain');
}

/** Each setting given as a flag, checked and with its paths made absolute. */
export function settingsFromFlags(invocation: Invocation): Written {
  const findings = new Findings();
  const layer = flagLayer(invocation.parsed.settings, findings, process.cwd());
  if (findings.errors.length > 0) throw allOf(findings.errors);
  // Who answers the challenge is settled later, so for now somebody does.
  const settings = merge(defaultSettings(process.cwd(), false, {}, findings), [layer]);
  const challenge = isDnsChallenge(settings.challenge) ? 'http-01' : settings.challenge;
  const target = { settings: { ...settings, challenge }, ca: resolveCa(settings.ca) };
  const [unmet] = unmetRequirements(target, { dnsProviders: [], answersHttp: true });
  if (unmet) throw unmet.error;

  const written: Written = {};
  for (const name of SETTING_NAMES.filter((name) => name !== 'domains' && name !== 'alias')) {
    const { key, type } = TABLE[name];
    const value = layer.values.get(name);
    if (Array.isArray(value)) written[key] = value.map((item) => type.format([item]));
    else if (value !== undefined) written[key] = type.format(value);
  }
  const reload = invocation.value('--reload');
  return reload ? { ...written, reload } : written;
}
