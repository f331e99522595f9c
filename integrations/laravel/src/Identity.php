<?php

declare(strict_types=1);

namespace TcxGateway\Laravel;

use Illuminate\Http\Request;

/** What the gateway says about a request's caller. Without the shared secret, it says nothing. */
final class Identity
{
    private const MIN_SECRET = 32;

    /** @var Request */
    private $request;

    /** @var Settings */
    private $settings;

    public function __construct(Request $request, Settings $settings)
    {
        $this->request = $request;
        $this->settings = $settings;
    }

    public function appId(): ?string
    {
        return $this->header($this->settings->text('app_id_header'));
    }

    public function appName(): ?string
    {
        return $this->decoded('X-Authenticated-App-Name');
    }

    public function legacyId(): ?int
    {
        return $this->number('X-Authenticated-Legacy-Id');
    }

    public function legacyParentId(): ?int
    {
        return $this->number('X-Authenticated-Legacy-Parent-Id');
    }

    /** How the app was authenticated, such as `twtc`. */
    public function appMethod(): ?string
    {
        return $this->appId() === null ? null : $this->methods()[0];
    }

    public function subject(): ?string
    {
        return $this->decoded('X-Authenticated-Subject');
    }

    /** The gateway's guard that authenticated the subject. */
    public function guard(): ?string
    {
        $methods = $this->methods();

        return $this->subject() === null ? null : $methods[count($methods) - 1];
    }

    /** @return string[] */
    public function abilities(): array
    {
        $joined = $this->header('X-Authenticated-Abilities');

        return $joined === null ? [] : array_map('rawurldecode', explode(',', $joined));
    }

    /** @return non-empty-list<string> */
    private function methods(): array
    {
        return explode('+', $this->header('X-Authenticated-Method') ?? '');
    }

    private function number(string $name): ?int
    {
        $digits = $this->header($name);

        return $digits === null ? null : (int) $digits;
    }

    private function decoded(string $name): ?string
    {
        $encoded = $this->header($name);

        return $encoded === null ? null : rawurldecode($encoded);
    }

    /** Forward-auth proxies send an empty header for an absent one. */
    private function header(string $name): ?string
    {
        $value = Settings::textOf($this->request->header($name));

        return $value !== '' && $this->isFromGateway() ? $value : null;
    }

    private function isFromGateway(): bool
    {
        $secret = $this->settings->text('secret');
        $sent = Settings::textOf($this->request->header($this->settings->text('secret_header')));

        return strlen($secret) >= self::MIN_SECRET && hash_equals($secret, $sent);
    }
}
