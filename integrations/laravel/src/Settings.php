<?php

declare(strict_types=1);

namespace TcxGateway\Laravel;

use Illuminate\Contracts\Config\Repository;

/** config/tcx-gateway.php, with types. */
final class Settings
{
    /** @var Repository */
    private $config;

    public function __construct(Repository $config)
    {
        $this->config = $config;
    }

    /** Empty if it is not set. */
    public function text(string $key): string
    {
        return self::textOf($this->config->get("tcx-gateway.{$key}"));
    }

    public function handsOver(): bool
    {
        return filter_var($this->config->get('tcx-gateway.hand_over'), FILTER_VALIDATE_BOOLEAN);
    }

    /** @return string[] */
    public function replacedClasses(): array
    {
        return self::textsOf($this->config->get('tcx-gateway.replaces'));
    }

    /** @param mixed $value */
    public static function textOf($value): string
    {
        return is_string($value) ? $value : '';
    }

    /**
     * @param mixed $value
     * @return string[]
     */
    private static function textsOf($value): array
    {
        return is_array($value) ? array_filter($value, 'is_string') : [];
    }
}
