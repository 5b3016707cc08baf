// acme.sh's tree: a folder for each certificate, NAME for an RSA key and NAME_ecc for others.
import { existsSync } from 'node:fs';
import { isAbsolute, join } from 'node:path';
import { PRESETS } from '../../acme/presets.ts';
import { attempt, invalidInput } from '../../base/errors.ts';
import { listFolder } from '../../base/fs/disk.ts';
import { rootNameOf } from '../../pki/certificate.ts';
import { readKey } from '../../pki/keys.ts';
import { sameNames } from '../../pki/names.ts';
import { combine, type OldCertificate, type OldFiles, type OldTree, type PemFile, type Translation } from '../model.ts';
import {
  accountOrTodo,
  copiesTo,
  findOldFile,
  mainNameFirst,
  readCertificateFiles,
  readOldFile,
  relocate,
  successorOf,
  type TreePlace,
} from '../old-files.ts';
import { listedNames, translateMode } from './challenges.ts';
import { translateHooks } from './hooks.ts';
import { type Conf, commandOf, type Installation, readAccount, readConf, readInstallation } from './installation.ts';
import { translateDeployHooks } from './scripts.ts';

const DEFAULT_CA = 'https://acme.zerossl.com/v2/DV90';

const domainOf = (name: string): string => name.replace(/_ecc$/, '');

export function readTree(configHome: string, env: NodeJS.ProcessEnv): OldTree {
  const installation = readInstallation(configHome, env);
  const { certHome, conf } = installation;
  const names = listFolder(certHome).filter((name) => isCertificateFolder(join(certHome, name), domainOf(name)));
  const confs = new Map(
    names.map((name) => [name, attempt(() => readConf(join(certHome, name, `${domainOf(name)}.conf`)))]),
  );
  const othersOf = (own: string): Conf['values'][] =>
    [...confs].flatMap(([name, conf]) => (conf && name !== own ? conf.values : []));
  const notifier = conf.values.get('NOTIFY_HOOK');
  return {
    folders: [configHome, certHome],
    certificates: names.map((name) => ({
      name,
      read: () => ({
        ...readCertificate(installation, name, othersOf(name)),
        alias: names.includes(domainOf(name)) ? name : domainOf(name),
      }),
    })),
    todos: [
      ...conf.todos,
      ...(Object.keys(conf.exported).some((name) => /^(https?|all)_proxy$/i.test(name))
        ? ['account.conf names a proxy. If the CA is reached through it, set proxy.']
        : []),
      ...(notifier ? [`acme.sh's notifications (${notifier}) do not carry over. Set notify_url.`] : []),
    ],
    stopCommands: [commandOf(installation, '--uninstall-cronjob')],
  };
}

/** `acme.sh --remove` only renames the .conf. A folder that we may not enter counts, so that it is reported. */
function isCertificateFolder(folder: string, domain: string): boolean {
  const files = attempt(() => listFolder(folder));
  if (!files) return /[.:]/.test(domain);
  const has = (ending: string): boolean => files.includes(`${domain}${ending}`);
  return has('.conf') || (!has('.conf.removed') && (has('.cer') || has('.key')));
}

function readCertificate(
  installation: Installation,
  name: string,
  others: Conf['values'][],
): Omit<OldCertificate, 'alias'> {
  const [folder, domain] = [join(installation.certHome, name), domainOf(name)];
  const { values, todos: oddLines } = readConf(join(folder, `${domain}.conf`));
  const paths: Record<PemFile, string> = {
    'privkey.pem': join(folder, `${domain}.key`),
    'cert.pem': join(folder, `${domain}.cer`),
    'chain.pem': join(folder, 'ca.cer'),
    'fullchain.pem': join(folder, 'fullchain.cer'),
  };
  if (!values.has('Le_Domain')) throw invalidInput(`${join(folder, `${domain}.conf`)} has no Le_Domain`);
  if (!values.has('Le_CertCreateTime') && !existsSync(paths['cert.pem'])) {
    throw invalidInput('acme.sh never got a certificate for it');
  }
  const set = readCertificateFiles(paths);
  const listed = listedNames(values);
  const names = mainNameFirst(listed[0], set.names);
  const server = values.get('Le_API') ?? installation.conf.values.get('DEFAULT_ACME_SERVER') ?? DEFAULT_CA;
  const directoryUrl = successorOf(server) ?? server;
  const { account, todos } = accountOrTodo(
    () => attempt(() => readAccount(installation, directoryUrl)) ?? readAccount(installation, server),
  );
  if (!sameNames(listed, names)) {
    todos.push(`acme.sh lists ${listed.join(' ')}, but the certificate's names were taken. Check domains.txt.`);
  }
  const installed = installedCopies(values, installation.place);
  // Some people publish the next key ahead of time, for DANE.
  const nextKey = values.get('Le_ForceNewDomainKey') === '1' ? readNextKey(`${paths['privkey.pem']}.next`) : undefined;
  const all = new Map([...installation.conf.values, ...(account?.values ?? []), ...values]);
  const challenge = translateMode(installation, values, names);
  return {
    set: { ...set, names },
    directoryUrl,
    account,
    nextKey,
    copies: [...installed.copies, ...copiesTo(paths)],
    ...combine(
      { todos: [...oddLines, ...todos, ...installed.todos] },
      translateOrderSettings(all, directoryUrl, installation.place),
      translatePreferredChain(all, set),
      challenge,
      { settings: { key_rollover: nextKey ? true : undefined } },
      translateHooks(
        installation,
        { values, others, domain, paths, directoryUrl, accountUrl: account?.url },
        challenge,
      ),
      translateDeployHooks(installation, values, paths['cert.pem']),
    ),
  };
}

function readNextKey(file: string): string | undefined {
  const pem = attempt(() => readOldFile(file).toString());
  return pem && attempt(() => readKey(pem)) ? pem : undefined;
}

/** What `--install-cert` was given. */
function installedCopies(values: Conf['values'], place: TreePlace): Pick<OldCertificate, 'copies' | 'todos'> {
  const [key, cert, chain, fullchain] = ['Key', 'Cert', 'CACert', 'FullChain'].map((kind) =>
    relocate(place, values.get(`Le_Real${kind}Path`)?.replace(/^no$/, '') ?? ''),
  );
  // One path for the certificate and its issuers gets both; otherwise the full chain is written last.
  const joined = cert === chain ? cert : undefined;
  const isOwn = (path: string | undefined): boolean => path !== joined && path !== fullchain;
  const copies = [
    ...copiesTo({ 'privkey.pem': key, 'cert.pem': isOwn(cert) ? cert : '', 'chain.pem': isOwn(chain) ? chain : '' }),
    ...copiesTo({ 'fullchain.pem': joined }),
    ...copiesTo({ 'fullchain.pem': fullchain }),
  ];
  return {
    copies: copies.filter(({ to }) => isAbsolute(to)),
    todos: copies
      .filter(({ to }) => !isAbsolute(to))
      .map(({ file, to }) => `the copy of ${file} at ${to} has no absolute path. Add it to install with one.`),
  };
}

const UNSUPPORTED = {
  Le_PFXPassword: 'its .pfx file is no longer renewed. Set "formats: pkcs12", and add keystore.p12 to install.',
  Le_ExtKeyUse: '--extended-key-usage does not carry over. If the CA needs it, supply the CSR from a hook.',
  Le_Valid_From: '--valid-from does not carry over: each certificate is valid from when it is issued.',
  Le_RenewalDays: '--days does not carry over. Set renew_days, if renewing with a third of its life left is too late.',
  CA_PATH: '--ca-path does not carry over. Set ca_bundle to a file with those roots.',
};

/** `values` are those of account.conf, ca.conf and the certificate together. */
function translateOrderSettings(values: Conf['values'], directoryUrl: string, place: TreePlace): Partial<Translation> {
  const bundle = values.get('CA_BUNDLE');
  const validTo = values.get('Le_Valid_To');
  const lifetime = /^\+(\d+[dh])$/.exec(validTo ?? '')?.[1];
  const hasOcsp = !PRESETS.some((ca) => ca.directoryUrl === directoryUrl && ca.noOcsp);
  return {
    settings: {
      contact: values.get('CA_EMAIL') ?? values.get('ACCOUNT_EMAIL'),
      ca_bundle: bundle && findOldFile(place, bundle),
      insecure: values.has('HTTPS_INSECURE') || undefined,
      key_renew: values.get('Le_ForceNewDomainKey') === '1' ? undefined : false,
      profile: values.get('Le_Certificate_Profile'),
      not_after: lifetime,
      ocsp_must_staple: (values.has('Le_OCSP_Staple') && hasOcsp) || undefined,
    },
    todos: [
      ...Object.entries(UNSUPPORTED).flatMap(([name, todo]) => (values.has(name) ? todo : [])),
      ...(validTo && !lifetime ? ['a fixed --valid-to does not carry over. Set not_after to a length of time.'] : []),
    ],
  };
}

/** acme.sh takes any part of the root's name, in any case, and `preferred_chain` only the whole. */
function translatePreferredChain(values: Conf['values'], { contents }: OldFiles): Partial<Translation> {
  const wanted = values.get('Le_Preferred_Chain') ?? values.get('DEFAULT_PREFERRED_CHAIN');
  if (!wanted) return {};
  const root = attempt(() => rootNameOf(contents['fullchain.pem'].toString()));
  if (root?.toLowerCase().includes(wanted.toLowerCase())) return { settings: { preferred_chain: root } };
  return {
    settings: { preferred_chain: wanted },
    todos: [`its chain does not lead to "${wanted}". Make preferred_chain the whole name of a root, or remove it.`],
  };
}
